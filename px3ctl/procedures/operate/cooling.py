"""Cooling the detector down, and warming it for power-off."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Literal

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import Cancelled, InputError
from px3ctl.hal import Context, build_instrument
from px3ctl.hal.cooling import CooledDetector
from px3ctl.hal.instrument import build_device
from px3ctl.monitor import Monitor
from px3ctl.signals import termination_raises

Direction = Literal["cool", "warm"]

_UNFINISHED = {
    "cool": "The cooler may still be running, and the bias may be off: run cool-detector or warm-detector.",
    "warm": "Do not switch the detector off yet: run warm-detector again.",
}


def change_temperature(
    config: InstrumentConfig, direction: Direction, monitor: Monitor
) -> tuple[list[str], dict[str, object]]:
    """Returns sentences on how the detector was left, and its readings. No other device is touched."""

    def progress(task: str, share: float) -> None:
        monitor.report(task, round(100 * share), 100)

    with _detector_alone(config) as detector:
        change = detector.cool_down if direction == "cool" else detector.warm_for_power_off
        try:
            with termination_raises():
                return change(progress), detector.readings()
        except (KeyboardInterrupt, Cancelled) as stop:
            stop.add_note(_UNFINISHED[direction])
            raise


@contextmanager
def _detector_alone(config: InstrumentConfig) -> Iterator[CooledDetector]:
    if config.simulator is not None and config.simulator.driver == "sim":  # which has no cooler
        config = config.model_copy(
            update={"simulator": config.simulator.model_copy(update={"driver": "sim-box"})}
        )
    context = Context(config)
    owner = build_instrument(context) if config.simulator else build_device(context, "detector")
    with closing(owner):
        detector = owner.detector if config.simulator else owner
        if not isinstance(detector, CooledDetector):
            raise InputError(f"{config.origin}: detector.driver: this driver commands no cooler")
        detector.connect()
        yield detector
