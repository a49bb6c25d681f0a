"""Motor records: one carries the sample into the beam, one turns it, and three lift and centre it."""

from __future__ import annotations

import asyncio
import math
from dataclasses import dataclass
from functools import partial

from px3ctl.config.instrument import StageSpec
from px3ctl.hal import Clock
from px3ctl_simulators.scene import MOTOR_MM_S, TRAVEL_MM
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.ioc import MenuRecord, Records

_MOTORS = ("translation", "rotation", "vertical", "centring_x", "centring_y")
RECORDS = {name: f"PX3SIM:m{number}" for number, name in enumerate(_MOTORS, 1)}
IN_MM = 0.0
OUT_MM = 10.0
_FIELD_MM = 0.5
_TICK_S = 0.02
# Bits of MSTA
_DONE = 1 << 1
_PLUS_SWITCH = 1 << 2
_MOVING = 1 << 10
_MINUS_SWITCH = 1 << 13
_STOP, _PAUSE, _MOVE, _GO = range(4)
# What one unit of the record is, in mm or degrees.
_UNITS = {"um": 1e-3, "cm": 10.0, "mrad": math.degrees(1e-3), "rad": math.degrees(1)}
_PLAIN_FIELDS = {".ACCL": 0.2, ".DLY": 0.0, ".SPDB": 0.0, ".RDBD": 1e-4, ".MRES": 1e-4, ".OFF": 0.0}
_PLAIN_FLAGS = {".DISP": 0, ".DISA": 0, ".DISV": 1, ".HOMF": 0, ".HOMR": 0}
_CHOICES = {
    ".SET": MenuRecord(("Use", "Set")),
    ".DIR": MenuRecord(("Pos", "Neg")),
    ".FOFF": MenuRecord(("Variable", "Frozen")),
    ".CNEN": MenuRecord(("Disable", "Enable")),
    ".OMSL": MenuRecord(("supervisory", "closed_loop")),
}


@dataclass
class Mechanics:
    """The mechanics, in mm or degrees, which keep their position when the IOC restarts."""

    unit: str
    position: float
    velocity: float
    limits: tuple[float, float]


class Stage:
    def __init__(self, spec: StageSpec) -> None:
        velocity = (OUT_MM - IN_MM) / max(spec.move_s, 1e-6)
        self.axes = {
            "translation": Mechanics("mm", OUT_MM, velocity, (-5.0, 25.0)),
            "rotation": Mechanics("degrees", 0.0, spec.rotation_deg_s, (-720.0, 720.0)),
            **{name: Mechanics("mm", 0.0, MOTOR_MM_S, limits) for name, limits in TRAVEL_MM.items()},
        }

    @property
    def positions_mm(self) -> dict[str, float]:
        return {name: self.axes[name].position for name in TRAVEL_MM}

    @property
    def sample_in(self) -> bool:
        return abs(self.axes["translation"].position - IN_MM) < _FIELD_MM

    @property
    def angle_deg(self) -> float:
        return self.axes["rotation"].position


class Motor:
    """Writing `.EGU` stands for an IOC that was set up in that unit: the other fields follow it."""

    def __init__(self, name: str, axis: Mechanics, faults: Faults, clock: Clock) -> None:
        self._axis = axis
        self._faults = faults
        self._clock = clock
        self._turn = asyncio.Lock()
        self._orders = 0  # each order ends the move before it
        self._unit = 1.0
        self.records = records = Records(RECORDS[name])
        low, high = axis.limits
        target = records.add(".VAL", axis.position, self._on_target, precision=3)
        target.refuses = lambda: bool(records[".DISP"])
        records.by_name[""] = target
        records.add(".STOP", 0, self._on_stop)
        records.add(".SPMG", MenuRecord(("Stop", "Pause", "Move", "Go"), _GO), self._on_mode)
        records.add(".EGU", axis.unit, self._on_unit)
        for field, limit in {"LLM": low, "HLM": high}.items():
            records.add(f".{field}", limit, partial(self._on_limit, f".D{field}", -1))
            records.add(f".D{field}", limit, partial(self._on_limit, f".{field}", 1))
        for field, value in {**_PLAIN_FIELDS, **_PLAIN_FLAGS, **_CHOICES, ".VELO": axis.velocity}.items():
            records.add(field, value, self._accept)
        records.add(".RBV", axis.position, precision=3)
        records.add(".RTYP", "motor")
        for field in (".MOVN", ".HLS", ".LLS", ".LVIO", ".TDIR"):
            records.add(field, 0)
        records.add(".DMOV", 1)
        records.add(".MSTA", float(_DONE))

    @property
    def _reading(self) -> float:
        return float(self._axis.position / self._unit + self.records[".OFF"])

    async def _accept(self, value: float) -> None:
        """The field is read when it is needed."""

    async def _on_limit(self, twin: str, sign: int, value: float) -> None:
        await self.records.post(twin, value + sign * self.records[".OFF"])

    async def _on_unit(self, name: str) -> None:
        unit = _UNITS.get(name, 1.0)
        for field in (".VAL", ".RBV", ".LLM", ".HLM", ".DLLM", ".DHLM", ".VELO", ".MRES", ".RDBD", ".OFF"):
            await self.records.post(field, self.records[field] * self._unit / unit)
        self._unit = unit

    async def _on_stop(self, value: int) -> None:
        self._orders += bool(value)
        await self.records.post(".STOP", 0)

    async def _on_mode(self, value: int) -> None:
        self._orders += value == _STOP

    async def _on_target(self, target: float) -> None:
        records = self.records
        if records[".DISA"] == records[".DISV"]:
            return  # the record is not processed
        unlimited = records[".DLLM"] == records[".DHLM"] == 0
        refused = not (unlimited or records[".LLM"] <= target <= records[".HLM"])
        await records.post(".LVIO", int(refused))
        if records[".SET"]:
            await records.post(".OFF", records[".OFF"] + target - self._reading)  # redefined, without moving
            await records.post(".RBV", target)
        elif refused:
            await records.post(".VAL", self._reading)
        elif records[".SPMG"] in (_MOVE, _GO):
            self._orders += 1
            order = self._orders
            async with self._turn:
                await self._travel(self._reachable(target), order)

    def _reachable(self, target: float) -> float:
        """In mm or degrees: the nearest step, unless the target lies in the dead band."""
        records = self.records
        if abs(target - self._reading) < records[".SPDB"]:
            return self._axis.position
        step = abs(records[".MRES"])
        return float(round(round((target - records[".OFF"]) / step) * step * self._unit, 9))

    async def _travel(self, target: float, order: int) -> None:
        origin = self._axis.position
        await self.records.post(".TDIR", int(target > origin))
        await self._show(_MOVING, done=False)
        self._faults.passing("move")
        switch = self._faults.strikes("motor-limit")
        stall = self._faults.strikes("motor-stall")
        await self._run_to((origin + target) / 2 if switch or stall else target, order)
        while stall and self._orders == order:
            await asyncio.sleep(_TICK_S)
        if self._orders != order or switch:
            await self.records.post(".VAL", self._reading)
        status = _DONE | (0 if not switch else _PLUS_SWITCH if target > origin else _MINUS_SWITCH)
        await self._show(status, done=False)
        await asyncio.sleep(self.records[".DLY"] / self._clock.speed)
        await self._show(status, done=True)

    async def _run_to(self, end: float, order: int) -> None:
        axis = self._axis
        clock = self._clock
        velocity = max(self.records[".VELO"] * self._unit, 1e-9)
        while self._orders == order and axis.position != end:
            start = clock.now()
            distance = abs(end - axis.position)
            paused = self.records[".SPMG"] == _PAUSE
            await asyncio.sleep(_TICK_S if paused else min(distance / velocity / clock.speed, _TICK_S))
            if not paused:
                left = max(distance - velocity * (clock.now() - start), 0.0)
                axis.position = end - math.copysign(left, end - axis.position)
                await self.records.post(".RBV", self._reading)

    async def _show(self, status: int, *, done: bool) -> None:
        await self.records.post(".MSTA", float(status))
        for name, bit in {".HLS": _PLUS_SWITCH, ".LLS": _MINUS_SWITCH, ".MOVN": _MOVING}.items():
            await self.records.post(name, int(bool(status & bit)))
        await self.records.post(".DMOV", int(done))
