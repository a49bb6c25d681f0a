"""A sample stage made of EPICS motor records."""

from __future__ import annotations

import math
import threading
import time
from contextlib import suppress
from typing import Any, Self

from pydantic import model_validator

from px3ctl.config.schema import Number, Positive
from px3ctl.errors import DeviceError, MotionError
from px3ctl.hal import Check, Context, SampleStage
from px3ctl_drivers.channels import Channels, EpicsOptions, RecordName

_STATE = (".RBV", ".DMOV", ".MSTA", ".HLS", ".LLS", ".HLM", ".LLM", ".LVIO", ".SPMG", ".SET")
_STALLED, _PROBLEM, _NO_CONTROLLER = 1 << 6, 1 << 9, 1 << 12  # bits of MSTA
_GO = 3  # SPMG
_POLL_S = 0.1


class MotorOptions(EpicsOptions):
    translation: RecordName
    in_mm: Number
    out_mm: Number
    rotation: RecordName | None = None
    tolerance_mm: Positive = 0.01
    tolerance_deg: Positive = 0.02
    stall_s: Positive = 5.0
    move_timeout_s: Positive = 120.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.in_mm - self.out_mm) <= 2 * self.tolerance_mm:
            raise ValueError("in_mm and out_mm must differ by more than twice tolerance_mm")
        if self.rotation == self.translation:
            raise ValueError("rotation and translation must be different records")
        return self


class Axis:
    """One motor record."""

    def __init__(self, record: str, tolerance: float, options: MotorOptions) -> None:
        self.channels = Channels("stage", record, (".VAL", ".STOP", *_STATE), options)
        self.tolerance = tolerance
        self._name = f"the motor {record}"
        self._options = options
        self._reading = threading.Lock()

    def read(self, *fields: str) -> dict[str, Any]:
        with self._reading:  # pyepics keeps one pending read for each channel
            return self.channels.read(*fields)

    def state(self) -> dict[str, Any]:
        return self.read(*_STATE)

    def stop(self) -> None:
        self.channels.send(".STOP", 1)

    def objection(self, state: dict[str, Any], *targets: float) -> str:
        """Why the motor must not be sent to these positions, with the remedy; or nothing."""
        low, high = limits(state)
        if state[".SET"]:
            return "is in Set mode, where a move would redefine its position; set .SET to Use"
        if state[".SPMG"] != _GO:
            return "is stopped or paused; set .SPMG to Go"
        if int(state[".MSTA"]) & (_PROBLEM | _NO_CONTROLLER):
            return "reports a controller fault; check the controller and its cable"
        for target in targets:
            if not low <= target <= high:
                return f"cannot reach {target:g} within its soft limits of {low:g} to {high:g}; check both"
        return ""

    def move(self, target: float) -> None:
        state = self.state()
        if objection := self.objection(state, target):
            raise MotionError(f"{self._name} {objection}")
        try:
            self._follow(target, state[".RBV"])
        except BaseException:
            with suppress(DeviceError):
                self.stop()
            raise
        state = self.state()
        where = f"at {state['.RBV']:g} on its way to {target:g}"
        if int(state[".MSTA"]) & _STALLED:  # without an encoder, the readback would not show it
            raise MotionError(f"{self._name} stalled {where}; look for an obstruction")
        if objection := self.objection(state):
            raise MotionError(f"{self._name} {objection}")
        if not abs(state[".RBV"] - target) <= self.tolerance:
            if state[".HLS"] or state[".LLS"] or state[".LVIO"]:
                limit = "soft limit" if state[".LVIO"] else "limit switch"
                raise MotionError(f"{self._name} met a {limit} {where}; check the positions and the limits")
            raise MotionError(f"{self._name} stopped {where}; was it stopped, or is the tolerance too fine?")

    def _follow(self, target: float, position: float) -> None:
        # The write completes when the move does; DMOV alone is still 1 just after the write.
        done = self.channels.start(".VAL", target)
        start = moved = time.monotonic()
        while not done.wait(_POLL_S):
            now = time.monotonic()
            reading = self.read(".RBV")[".RBV"]
            if abs(reading - position) > self.tolerance:
                position, moved = reading, now
            if now - moved > self._options.stall_s:
                raise MotionError(f"{self._name} stalled at {reading:g}; look for an obstruction")
            if now - start > self._options.move_timeout_s:
                raise MotionError(
                    f"{self._name} did not reach {target:g} within stage.options.move_timeout_s"
                )


def limits(state: dict[str, Any]) -> tuple[float, float]:
    low, high = state[".LLM"], state[".HLM"]
    return (-math.inf, math.inf) if low == high else (low, high)  # equal limits switch them off


class MotorStage(SampleStage):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options = options = self.read_options(MotorOptions)
        self.timeout_s = options.move_timeout_s
        self._translation = Axis(options.translation, options.tolerance_mm, options)
        self._rotation = Axis(options.rotation, options.tolerance_deg, options) if options.rotation else None

    def connect(self) -> None:
        self._translation.channels.open(*([self._rotation.channels] if self._rotation else []))

    def close(self) -> None:
        for axis in filter(None, (self._translation, self._rotation)):
            axis.channels.close()

    def stop(self) -> None:
        try:
            self._translation.stop()
        finally:
            if self._rotation is not None:
                self._rotation.stop()

    def diagnose(self) -> list[Check]:
        checks = []
        for name, axis, targets in (
            ("translation", self._translation, (self._options.in_mm, self._options.out_mm)),
            ("rotation", self._rotation, ()),
        ):
            if axis is not None:
                state = axis.state()
                objection = axis.objection(state, *targets)
                detail = f"{axis.channels.prefix} at {state['.RBV']:g}"
                checks.append(Check(name, not objection, detail, f"it {objection}"))
        return checks

    def sample_in(self) -> bool | None:
        position, still = self._translation.read(".RBV", ".DMOV").values()
        for inside, target in ((True, self._options.in_mm), (False, self._options.out_mm)):
            if still and abs(position - target) <= self._translation.tolerance:
                return inside
        return None

    def _move(self, into_beam: bool) -> None:
        self._translation.move(self._options.in_mm if into_beam else self._options.out_mm)

    @property
    def rotation_limits_deg(self) -> tuple[float, float] | None:
        return limits(self._rotation.read(".LLM", ".HLM")) if self._rotation else None

    def angle_deg(self) -> float:
        return float(self._rotation.read(".RBV")[".RBV"]) if self._rotation else 0.0

    def _rotate(self, angle_deg: float) -> None:
        if self._rotation is None:
            return super()._rotate(angle_deg)
        return self._rotation.move(angle_deg)
