"""A source, a detector and a stage that belong together, and the entry points by which they are found."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from typing import Any, Self

from px3ctl.errors import BusyError, CommunicationError, DeviceError, InputError, suggest
from px3ctl.hal.detector import PhotonCountingDetector
from px3ctl.hal.device import Context, Device
from px3ctl.hal.source import XraySource
from px3ctl.hal.stage import SampleStage


@dataclass
class Instrument:
    """As a context manager, connects all three devices and closes them again."""

    context: Context
    source: XraySource
    detector: PhotonCountingDetector
    stage: SampleStage
    resources: ExitStack = field(default_factory=ExitStack)
    """What a simulator has started; closed after the devices."""

    @property
    def devices(self) -> tuple[Device, ...]:
        return self.source, self.detector, self.stage

    def __enter__(self) -> Self:
        failures = []
        try:
            for device in self.devices:
                try:
                    device.connect()
                except BusyError:
                    raise  # the other devices belong to that program too
                except DeviceError as error:
                    failures.append(f"{device.role}: {error}")
            if failures:
                raise CommunicationError("cannot connect; " + "; ".join(failures))
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with self.resources:
            for device in reversed(self.devices):  # callbacks run backwards: the source closes first
                self.resources.callback(device.close)


def build_instrument(context: Context) -> Instrument:
    """The devices that an instrument file names, with their options checked, not yet connected."""
    config = context.config
    if config.simulator is not None:
        build = load_plugin("simulators", config.simulator.driver, f"{config.origin}: simulator.driver")
        instrument: Instrument = build(context)
        return instrument
    source, detector, stage = (build_device(context, role) for role in ("source", "detector", "stage"))
    return Instrument(context, source, detector, stage)


def build_device(context: Context, role: str) -> Any:
    """The source, detector or stage that an instrument file names."""
    config = context.config
    return load_plugin(f"{role}s", getattr(config, role).driver, f"{config.origin}: {role}.driver")(context)


def load_plugin(group: str, name: str | None, field: str) -> Any:
    """The object registered as `name` in the entry-point group `px3ctl.<group>`, ours or a third party's."""
    found = entry_points(group=f"px3ctl.{group}")
    installed = f"installed: {', '.join(sorted(found.names)) or 'none'}"
    if name is None:
        raise InputError(f"{field}: is required ({installed})")
    if name not in found.names:
        raise InputError(f"{field}: unknown driver {name!r} ({installed}){suggest(name, found.names)}")
    try:
        return found[name].load()
    except ImportError as error:
        raise InputError(f"{field}: the driver {name!r} cannot be loaded: {error}") from error
