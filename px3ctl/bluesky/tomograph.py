"""The tomograph as a Bluesky detector, with its settings and its stage as axes."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

import numpy as np

from px3ctl.acquisition.executor import Executor
from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Shot
from px3ctl.bluesky.worker import Status, Worker
from px3ctl.config.region import Region, check_regions
from px3ctl.config.schema import validate
from px3ctl.errors import FrameError, InputError, LimitError

_UNITS = {
    "voltage_kv": "kV",
    "current_ua": "uA",
    "exposure_s": "s",
    "low_kev": "keV",
    "high_kev": "keV",
    "angle_deg": "deg",
    "sample_in": "",
}
_WHOLE = ("voltage_kv", "current_ua")

Readings = dict[str, dict[str, Any]]


class TomographAxis:
    """One setting or stage position, to scan or move."""

    def __init__(self, parent: Tomograph, field: str) -> None:
        self.parent = parent
        self.name = f"{parent.name}_{field}"
        self.hints = {"fields": [self.name]}
        self._field = field

    @property
    def position(self) -> float:
        return self.parent._position(self._field)

    def check_value(self, value: float) -> None:
        self.parent._move(self._field, value)

    def set(self, value: float) -> Status:
        try:
            start = self.parent._move(self._field, value)
        except LimitError as error:
            refused = Status()
            refused.finish(error)
            return refused
        return start()

    def stop(self, success: bool = False) -> None:
        self.parent.stop(success)

    def read(self) -> Readings:
        return _readings({self.name: self.position})

    def describe(self) -> Readings:
        description = _descriptions({self.name: 0.0}, self.parent._source)
        description[self.name]["units"] = _UNITS[self._field]
        return description


class Tomograph:
    """A detector whose `trigger` takes one frame with X-rays on.

    Its axes are `voltage_kv`, `current_ua`, `exposure_s`, `low_kev`, `high_kev`, `angle_deg` and
    `sample_in` (0 or 1). A reading holds their positions and the median count of each bin.

    Args:
        session: An open session whose settings have been applied.
        name: The prefix of every key in a reading.
        regions: By name, as `"x=10:50,y=0:40"`. A reading also holds the mean count in each.
        images: Whether a reading also holds the frame itself.
    """

    parent = None

    def __init__(
        self,
        session: Session,
        name: str = "px3",
        *,
        regions: dict[str, str] | None = None,
        images: bool = True,
    ) -> None:
        config = session.config
        self.name = name
        self._session = session
        self._images = images
        self._source = f"px3ctl:{config.name}" + (" (simulated)" if config.is_simulated else "")
        self._regions = {
            key: validate(Region, text, f"regions.{key}") for key, text in (regions or {}).items()
        }
        check_regions(self._regions, config.detector.frame_shape, "regions")
        self._frame = np.zeros(config.detector.frame_shape, np.uint16)
        self._trigger: Status | None = None
        self._tested: list[float] | None = None  # the positions at the last overflow test
        self._worker = Worker(session)
        self._staged = False
        self.voltage_kv = TomographAxis(self, "voltage_kv")
        self.current_ua = TomographAxis(self, "current_ua")
        self.exposure_s = TomographAxis(self, "exposure_s")
        self.low_kev = TomographAxis(self, "low_kev")
        self.high_kev = TomographAxis(self, "high_kev")
        self.angle_deg = TomographAxis(self, "angle_deg")
        self.sample_in = TomographAxis(self, "sample_in")
        self.hints = {"fields": [key for key, value in self._values().items() if not np.ndim(value)]}

    def stage(self) -> list[Tomograph]:
        self._staged = True
        self._tested = None
        return [self]

    def unstage(self) -> list[Tomograph]:
        """Switch the beam off. After an abort or a failure, this is the one call that is sure to come."""
        self._staged = False
        try:
            self.pause()
        finally:
            self._worker.abandon()
        return [self]

    def stop(self, success: bool = False) -> None:
        """Stop the stage, and first the beam if a plan is using it."""
        try:
            if self._staged:
                self._worker.end_beam()
        finally:
            self._worker.stop_stage(success=success)

    def pause(self) -> None:
        try:
            self._worker.end_beam()
        finally:
            self._worker.stop_stage(success=True)

    def resume(self) -> None:
        """Take an interrupted frame again, since the plan may go on without repeating its trigger."""
        self._worker.retake()

    def trigger(self) -> Status:
        if not self._staged:
            raise InputError(
                f"{self.name} must be staged before it is triggered, or nothing would end the beam"
            )
        self._trigger = self._worker.expose(self._expose)
        return self._trigger

    def read(self) -> Readings | Awaitable[Readings]:
        """The latest trigger's frame, and never an earlier one's."""
        trigger = self._trigger
        if trigger is not None and not trigger.done and _in_event_loop():
            return self._read_after(trigger)
        if trigger is not None and not trigger.success:
            raise FrameError(f"{self.name} has no frame: its last trigger was interrupted, or failed")
        return _readings(self._values() | {f"{self.name}_{field}": self._position(field) for field in _UNITS})

    def describe(self) -> Readings:
        return _descriptions(self._values() | {f"{self.name}_{field}": 0.0 for field in _UNITS}, self._source)

    def read_configuration(self) -> Readings:
        return _readings(self._configuration())

    def describe_configuration(self) -> Readings:
        return _descriptions(self._configuration(), self._source)

    async def _read_after(self, trigger: Status) -> Readings:
        """Waits without blocking the RunEngine, which must stay free to pause."""
        while not trigger.done:
            await asyncio.sleep(0.01)
        reading = self.read()
        return reading if isinstance(reading, dict) else await reading

    def _expose(self, executor: Executor) -> None:
        controls = executor.controls
        if not controls.holds(controls.requested):  # a pause cut the overflow test short
            controls.apply(controls.requested)
        positions = [self._position(field) for field in _UNITS]
        if positions != self._tested:
            executor.test_overflow()
            self._tested = positions
        shots: list[Shot] = []
        executor.take("sample" if self._position("sample_in") else "flat", 1, shots.append)
        self._frame = shots[0].counts

    def _configuration(self) -> dict[str, Any]:
        settings = self._session.requested
        return {f"{self.name}_focus": settings.focus, f"{self.name}_count_mode": settings.count_mode}

    def _values(self) -> dict[str, Any]:
        values: dict[str, Any] = {f"{self.name}_image": self._frame} if self._images else {}
        for label, image in zip(("low", "high"), self._frame, strict=True):
            values[f"{self.name}_{label}_counts"] = float(np.median(image))
            for key, region in self._regions.items():
                values[f"{self.name}_{key}_{label}"] = float(image[region.index].mean())
        return values

    def _position(self, field: str) -> float:
        stage = self._session.instrument.stage
        if field == "angle_deg":
            return stage.angle_deg()
        if field == "sample_in":
            is_in = stage.sample_in()
            return math.nan if is_in is None else float(is_in)
        return float(getattr(self._session.settings, field))

    def _move(self, field: str, value: float) -> Callable[[], Status]:
        """Check a target against its own axis's limits, and return the call that starts the move."""
        worker = self._worker
        if field == "angle_deg":
            self._session.instrument.stage.check_angle(value)
            return lambda: worker.move(lambda executor: executor.controls.rotate(value))
        if field == "sample_in":
            if value not in (0, 1):
                raise LimitError(f"sample_in = {value} must be 0 or 1")
            return lambda: worker.move(lambda executor: executor.controls.move(into_beam=bool(value)))
        target = int(value) if field in _WHOLE and float(value).is_integer() else float(value)
        self._check_alone(field, target)
        return lambda: worker.set(field, target)

    def _check_alone(self, field: str, target: Any) -> None:
        """With every other setting where it allows the most."""
        config = self._session.config
        most_lenient = replace(
            self._session.requested,
            voltage_kv=config.source.min_voltage_kv,
            current_ua=config.source.min_current_ua,
            exposure_s=0.001,
            low_kev=config.detector.min_threshold_kev,
            high_kev=config.detector.max_threshold_kev,
        )
        config.check(replace(most_lenient, **{field: target}))


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _readings(values: dict[str, Any]) -> Readings:
    return {key: {"value": value, "timestamp": time.time()} for key, value in values.items()}


def _descriptions(values: dict[str, Any], source: str) -> Readings:
    descriptions = {}
    for key, value in values.items():
        kind = "array" if np.ndim(value) else "string" if isinstance(value, str) else "number"
        descriptions[key] = {"source": source, "dtype": kind, "shape": list(np.shape(value))}
        if kind == "array":
            descriptions[key]["dtype_numpy"] = value.dtype.str
    return descriptions
