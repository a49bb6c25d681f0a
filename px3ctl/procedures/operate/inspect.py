"""Looking at an instrument. Nothing here emits or moves."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import BusyError, DeviceError
from px3ctl.hal import Check, Context, Device, PhotonCountingDetector, build_instrument

Finding = TypeVar("Finding")


def doctor(config: InstrumentConfig, *, frames: bool = False) -> dict[str, list[Check]]:
    """Each device's checks; one failure does not hide another. With `frames` the detector takes a few."""

    def diagnose(device: Device) -> list[Check]:
        checks = device.diagnose()
        if frames and isinstance(device, PhotonCountingDetector):
            try:
                checks += device.diagnose_frames()
            except DeviceError as error:
                checks.append(_failed("frames", error))
        return checks

    report = {}
    for role, found in _visit(config, diagnose).items():
        if isinstance(found, DeviceError):
            report[role] = [_failed("connection", found)]
        else:
            checks = (replace(check, remedy="") if check.ok else check for check in found)
            report[role] = [Check("connection", True, "connected"), *checks]
    return report


def status(config: InstrumentConfig) -> dict[str, dict[str, object]]:
    """Each device's readings, or its `error`. A reading of None is unknown."""
    return {
        role: {"error": str(found)} if isinstance(found, DeviceError) else found
        for role, found in _visit(config, lambda device: device.readings()).items()
    }


def _failed(name: str, error: DeviceError) -> Check:
    cause, _, remedy = str(error).partition("; ")
    return Check(name, False, cause, remedy)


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
