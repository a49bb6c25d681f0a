"""What an operator does between experiments: check, look, warm up, switch off, simulate."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, Literal, TypeVar

from px3ctl.acquisition.monitor import Monitor
from px3ctl.acquisition.signals import termination_raises, uninterrupted
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import BusyError, DeviceError, InputError
from px3ctl.hal import Check, Context, Device, SourceState, SourceStatus, XraySource, build_instrument
from px3ctl.hal.instrument import build_device
from px3ctl.hal.plugins import load_plugin
from px3ctl.inputs.text import read_text
from px3ctl.inputs.toml import parse_toml

log = logging.getLogger(__name__)

Finding = TypeVar("Finding")
Programme = Literal["warm-up", "self-test"]


def doctor(config: InstrumentConfig) -> dict[str, list[Check]]:
    """Each device's checks. Nothing emits, moves or is set, and one failure does not hide another."""
    report = {}
    for role, found in _visit(config, lambda device: device.diagnose()).items():
        if isinstance(found, DeviceError):
            cause, _, remedy = str(found).partition("; ")
            report[role] = [Check("connection", False, cause, remedy)]
        else:
            checks = (replace(check, remedy="") if check.ok else check for check in found)
            report[role] = [Check("connection", True, "connected"), *checks]
    return report


def status(config: InstrumentConfig) -> dict[str, dict[str, object]]:
    """Each device's readings, or its `error`."""
    return {
        role: {"error": str(found)} if isinstance(found, DeviceError) else found
        for role, found in _visit(config, lambda device: device.readings()).items()
    }


def beam_off(config: InstrumentConfig) -> SourceStatus:
    with _source_alone(config) as source:
        with uninterrupted():
            source.beam_off()
        return source.status()


def reset_overload(config: InstrumentConfig) -> SourceStatus:
    with _source_alone(config) as source:
        source.reset_overload()
        return source.status()


def run_programme(
    config: InstrumentConfig, programme: Programme, confirm: Callable[[], None], monitor: Monitor
) -> SourceStatus:
    """Warm up or self-test the source, once `confirm` has returned. EMITS X-RAYS."""
    with _source_alone(config) as source, termination_raises():
        if programme != "warm-up" or source.status().state is not SourceState.NEEDS_WARM_UP:
            source.require_ready()
        confirm()
        run = source.warm_up if programme == "warm-up" else source.self_test
        try:
            run(lambda share: monitor.report(programme, round(100 * share), 100))
        finally:
            with uninterrupted():
                try:
                    source.beam_off()
                except DeviceError as error:
                    log.error("Beam-off was not confirmed (%s). Check the X-ray lamp.", error)
        return source.status()


@contextmanager
def simulate(context: Context) -> Iterator[dict[str, Any]]:
    """Serve a simulated instrument on loopback, and yield the keys of an instrument file for it."""
    config = context.config
    if config.simulator is None:
        raise InputError(f"{config.origin}: has no [simulator] table, so there is nothing to serve")
    # The same [simulator] table serves for the simulator in this process and the one on the wire.
    name = "sim-wire" if config.simulator.driver == "sim" else config.simulator.driver
    serve = load_plugin("servers", name, f"{config.origin}: simulator.driver")
    keys = parse_toml(read_text(config.origin), config.origin) if config.origin.is_file() else {}
    keys.pop("simulator", None)
    with serve(context) as devices:
        tables = {role: keys.get(role, {}) | table for role, table in devices.items()}
        yield keys | {"name": config.name, "simulated": True} | tables


def to_toml(table: dict[str, Any], path: str = "") -> str:
    lines = [
        f"{_key(key)} = {_value(value)}\n" for key, value in table.items() if not isinstance(value, dict)
    ]
    for key, value in table.items():
        if isinstance(value, dict):
            lines.append(f"\n[{path}{_key(key)}]\n{to_toml(value, f'{path}{_key(key)}.')}")
    return "".join(lines)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _visit(config: InstrumentConfig, look: Callable[[Device], Finding]) -> dict[str, Finding | DeviceError]:
    findings: dict[str, Finding | DeviceError] = {}
    # Nothing moves, so nobody is ever asked.
    with closing(build_instrument(Context(config, ask=lambda request: False))) as instrument:
        for device in instrument.devices:
            try:
                device.connect()
                findings[device.role] = look(device)
            except BusyError:
                raise  # the other devices belong to that program too
            except DeviceError as error:
                findings[device.role] = error
    return findings


@contextmanager
def _source_alone(config: InstrumentConfig) -> Iterator[XraySource]:
    """The connected source, whatever state the other devices and their drivers are in."""
    context = Context(config)
    owner = build_instrument(context) if config.simulator else build_device(context, "source")
    with closing(owner):
        source: Any = owner.source if config.simulator else owner
        source.connect()
        yield source
