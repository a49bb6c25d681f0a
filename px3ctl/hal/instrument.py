"""A source, a detector and a stage that belong together."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

from px3ctl.errors import BusyError, CommunicationError, DeviceError
from px3ctl.hal.detector import PhotonCountingDetector
from px3ctl.hal.device import Context, Device
from px3ctl.hal.plugins import load_plugin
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
