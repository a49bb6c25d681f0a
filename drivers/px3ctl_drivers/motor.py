"""A sample stage made of EPICS motor records."""

from __future__ import annotations

import logging
import math
import time
from contextlib import ExitStack, suppress
from typing import Any, Self

from pydantic import model_validator

from px3ctl.config.schema import Number, Positive
from px3ctl.errors import DeviceError, MotionError
from px3ctl.hal import Check, Context, SampleStage
from px3ctl.hal.stage import AXES
from px3ctl_drivers.channels import Channels, EpicsOptions, RecordName

_STATE = (
    *(".RBV", ".DMOV", ".MSTA", ".HLS", ".LLS", ".LVIO", ".SPMG", ".SET", ".EGU"),
    *(".HLM", ".LLM", ".DHLM", ".DLLM", ".DISP", ".DISA", ".DISV", ".OMSL", ".DLY", ".MRES", ".RDBD"),
)
_DEAD_BAND = ".SPDB"  # older motor records have none
# Bits of MSTA
_STALLED = 1 << 6
_PROBLEM = 1 << 9
_NO_CONTROLLER = 1 << 12
_GO = 3  # SPMG
_POLL_S = 0.1
# What one unit of a record is in ours, which comes first.
_LENGTHS = {
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "μm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("in", "inch", "inche"), 25.4),
    **{"nm": 1e-6, "cm": 10.0, "m": 1e3},
}
_ANGLES = {
    **dict.fromkeys(("degrees", "degree", "deg", "°"), 1.0),
    **dict.fromkeys(("rad", "radian"), math.degrees(1)),
    **dict.fromkeys(("urad", "μrad"), math.degrees(1e-6)),
    **{"mrad": math.degrees(1e-3), "mdeg": 1e-3},
}

log = logging.getLogger(__name__)


class MotorOptions(EpicsOptions):
    translation: RecordName
    in_mm: Number
    out_mm: Number
    rotation: RecordName | None = None
    vertical: RecordName | None = None
    centring_x: RecordName | None = None
    centring_y: RecordName | None = None
    tolerance_mm: Positive = 0.01
    tolerance_deg: Positive = 0.02
    stall_s: Positive = 5.0
    move_timeout_s: Positive = 120.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.in_mm - self.out_mm) <= 2 * self.tolerance_mm:
            raise ValueError("in_mm and out_mm must differ by more than twice tolerance_mm")
        if len(set(self.records.values())) < len(self.records):
            raise ValueError("the motors must be different records")
        return self

    @property
    def records(self) -> dict[str, str]:
        """Of the motors that the stage has."""
        names = ("translation", "rotation", *AXES)
        return {name: record for name in names if (record := getattr(self, name))}


class MotorRecord:
    """One motor record. Positions are in mm or degrees, whatever unit the record has."""

    def __init__(self, record: str, options: MotorOptions, *, turns: bool) -> None:
        self.channels = Channels("stage", record, (".VAL", ".STOP", *_STATE), options, optional=[_DEAD_BAND])
        self.tolerance = options.tolerance_deg if turns else options.tolerance_mm
        self._units = _ANGLES if turns else _LENGTHS
        self._unit = next(iter(self._units))
        self._name = f"the motor {record}"
        self._options = options

    def state(self) -> dict[str, Any]:
        optional = [_DEAD_BAND] if self.channels.has(_DEAD_BAND) else []
        return {_DEAD_BAND: 0.0} | self.channels.read(*_STATE, *optional)

    def position(self) -> tuple[float, bool]:
        """And whether the motor is at rest."""
        now = self.channels.read(".RBV", ".DMOV", ".EGU")
        return now[".RBV"] * self._scale(now), bool(now[".DMOV"])

    def limits(self, state: dict[str, Any] | None = None) -> tuple[float, float]:
        state = state or self.channels.read(".LLM", ".HLM", ".DLLM", ".DHLM", ".EGU")
        if state[".DLLM"] == state[".DHLM"] == 0:  # nothing else switches the soft limits off
            return -math.inf, math.inf
        return state[".LLM"] * self._scale(state), state[".HLM"] * self._scale(state)

    def stop(self) -> None:
        self.channels.send(".STOP", 1)

    def warn_without_unit(self) -> None:
        if not self.channels.get(".EGU").strip():
            log.warning("%s names no unit, and is taken to be in %s; set its .EGU", self._name, self._unit)

    def check(self, name: str, *targets: float) -> Check:
        state = self.state()
        detail = f"{self.channels.prefix} at {state['.RBV']:g} {state['.EGU']}".strip()
        if state[".DLY"]:
            detail += f", settling for {state['.DLY']:g} s (.DLY)"
        objection = self._objection(state, *targets) or self._coarseness(state, _DEAD_BAND, ".MRES")
        return Check(name, not objection, detail, f"it {objection}")

    def move(self, target: float) -> None:
        state = self.state()
        if objection := self._objection(state, target):
            raise MotionError(f"{self._name} {objection}")
        try:
            self._follow(target, state)
        except BaseException:
            with suppress(DeviceError):
                self.stop()
            raise
        self._require_arrival(target)

    def _known_scale(self, state: dict[str, Any]) -> float | None:
        unit = state[".EGU"].strip().rstrip(".").casefold()  # which also unifies the two signs for micro
        return self._units.get(unit or self._unit, self._units.get(unit.removesuffix("s")))

    def _scale(self, state: dict[str, Any]) -> float:
        scale = self._known_scale(state)
        if scale is None:
            raise MotionError(f"{self._name} {self._objection(state)}")
        return scale

    def _objection(self, state: dict[str, Any], *targets: float) -> str:
        """Why the motor must not be sent to these positions, with the remedy; or nothing."""
        if self._known_scale(state) is None:
            return f"is in {state['.EGU']!r}, which cannot be converted to {self._unit}; see its .EGU"
        if state[".DISP"] or state[".DISA"] == state[".DISV"]:
            return "is disabled; enable it on its panel, or see its .DISP and .DISA"
        if state[".SET"]:
            return "is in Set mode, where a move would redefine its position; set .SET to Use"
        if state[".OMSL"]:
            return "takes its target from another record; set .OMSL to supervisory"
        if state[".SPMG"] != _GO:
            return "is stopped or paused; set .SPMG to Go"
        if int(state[".MSTA"]) & (_PROBLEM | _NO_CONTROLLER):
            return "reports a controller fault; check the controller and its cable"
        if state[".DLY"] >= self._options.move_timeout_s:
            return f"settles for {state['.DLY']:g} s (.DLY); raise stage.options.move_timeout_s"
        low, high = self.limits(state)
        for target in targets:
            if not low <= target <= high:
                return f"cannot reach {target:g} within its soft limits of {low:g} to {high:g}; check both"
        return ""

    def _coarseness(self, state: dict[str, Any], *fields: str) -> str:
        """Which of these fields lets a move end beyond the tolerance, with the remedy; or nothing."""
        names = {_DEAD_BAND: "dead band", ".MRES": "step", ".RDBD": "retry dead band"}
        for field in fields:
            size = abs(state[field]) * self._scale(state)
            if size > self.tolerance * (1 + 1e-9):
                return (
                    f"has a {names[field]} ({field}) of {size:g} {self._unit}, coarser than the tolerance of "
                    f"{self.tolerance:g}; make it finer, or raise the tolerance in [stage.options]"
                )
        return ""

    def _follow(self, target: float, state: dict[str, Any]) -> None:
        scale = self._scale(state)
        position = state[".RBV"] * scale
        longest_rest_s = self._options.stall_s + state[".DLY"]
        # The write completes when the move does; DMOV alone is still 1 just after the write.
        done = self.channels.start(".VAL", target / scale)
        start = moved = time.monotonic()
        while not done.wait(_POLL_S):
            now = time.monotonic()
            readback, mode = self.channels.read(".RBV", ".SPMG").values()
            reading = readback * scale
            if mode != _GO:
                raise MotionError(f"{self._name} was stopped or paused at {reading:g}; set .SPMG to Go")
            if abs(reading - position) > self.tolerance:
                position = reading
                moved = now
            if now - moved > longest_rest_s:
                raise MotionError(f"{self._name} stalled at {reading:g}; look for an obstruction")
            if now - start > self._options.move_timeout_s:
                raise MotionError(
                    f"{self._name} did not reach {target:g} within stage.options.move_timeout_s"
                )

    def _require_arrival(self, target: float) -> None:
        state = self.state()
        position = state[".RBV"] * self._scale(state)
        where = f"at {position:g} on its way to {target:g}"
        if int(state[".MSTA"]) & _STALLED:  # without an encoder, the readback would not show it
            raise MotionError(f"{self._name} stalled {where}; look for an obstruction")
        if objection := self._objection(state):
            raise MotionError(f"{self._name} {objection}")
        if abs(position - target) <= self.tolerance:
            return
        if state[".HLS"] or state[".LLS"] or state[".LVIO"]:
            limit = "soft limit" if state[".LVIO"] else "limit switch"
            raise MotionError(f"{self._name} met a {limit} {where}; check the positions and the limits")
        if coarseness := self._coarseness(state, _DEAD_BAND, ".MRES", ".RDBD"):
            raise MotionError(f"{self._name} stopped {where}: it {coarseness}")
        raise MotionError(f"{self._name} stopped {where}; was it stopped, or is the tolerance too fine?")


class MotorStage(SampleStage):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options = options = self.read_options(MotorOptions)
        self.timeout_s = options.move_timeout_s
        self._motors = {
            name: MotorRecord(record, options, turns=name == "rotation")
            for name, record in options.records.items()
        }

    def connect(self) -> None:
        first, *others = (motor.channels for motor in self._motors.values())
        first.open(*others)
        for motor in self._motors.values():
            motor.warn_without_unit()

    def close(self) -> None:
        for motor in self._motors.values():
            motor.channels.close()

    def stop(self) -> None:
        with ExitStack() as stops:  # each is tried, whichever fails
            for motor in self._motors.values():
                stops.callback(motor.stop)

    def diagnose(self) -> list[Check]:
        targets = {"translation": (self._options.in_mm, self._options.out_mm)}
        return [motor.check(name, *targets.get(name, ())) for name, motor in self._motors.items()]

    @property
    def axes(self) -> dict[str, tuple[float, float]]:
        return {name: motor.limits() for name, motor in self._motors.items() if name in AXES}

    def position_mm(self, axis: str) -> float:
        return self._motors[axis].position()[0]

    def _move_axis(self, axis: str, position_mm: float) -> None:
        self._motors[axis].move(position_mm)

    def sample_in(self) -> bool | None:
        position, still = self._motors["translation"].position()
        for inside, target in ((True, self._options.in_mm), (False, self._options.out_mm)):
            if still and abs(position - target) <= self._options.tolerance_mm:
                return inside
        return None

    def _move(self, into_beam: bool) -> None:
        self._motors["translation"].move(self._options.in_mm if into_beam else self._options.out_mm)

    @property
    def rotation_limits_deg(self) -> tuple[float, float] | None:
        return self._motors["rotation"].limits() if self._options.rotation else None

    def angle_deg(self) -> float:
        return self._motors["rotation"].position()[0] if self._options.rotation else 0.0

    def _rotate(self, angle_deg: float) -> None:
        self._motors["rotation"].move(angle_deg)
