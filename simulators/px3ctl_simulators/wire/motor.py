"""Two motor records: one carries the sample into the beam, the other turns it."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from px3ctl.config.instrument import StageSpec
from px3ctl.hal import Clock
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.ioc import Records

TRANSLATION, ROTATION = "PX3SIM:m1", "PX3SIM:m2"
IN_MM, OUT_MM = 0.0, 10.0
_FIELD_MM = 0.5
_TICK_S = 0.02
_DONE, _PLUS_SWITCH, _MOVING, _MINUS_SWITCH = 1 << 1, 1 << 2, 1 << 10, 1 << 13  # bits of MSTA
_GO = 3


@dataclass
class Axis:
    """The mechanics, which keep their position when the IOC restarts."""

    name: str
    position: float
    velocity: float
    limits: tuple[float, float]


class Stage:
    def __init__(self, spec: StageSpec) -> None:
        velocity = (OUT_MM - IN_MM) / max(spec.move_s, 1e-6)
        self.translation = Axis(TRANSLATION, OUT_MM, velocity, (-5.0, 25.0))
        self.rotation = Axis(ROTATION, 0.0, spec.rotation_deg_s, (-720.0, 720.0))

    @property
    def sample_in(self) -> bool:
        return abs(self.translation.position - IN_MM) < _FIELD_MM

    @property
    def angle_deg(self) -> float:
        return self.rotation.position


class Motor:
    def __init__(self, axis: Axis, faults: Faults, clock: Clock) -> None:
        self._axis, self._faults, self._clock = axis, faults, clock
        self._turn = asyncio.Lock()
        self._orders = 0  # each order ends the move before it
        self.records = records = Records(axis.name)
        records.by_name[""] = records.add(".VAL", axis.position, self._on_target)
        records.add(".STOP", 0, self._on_stop)
        records.add(".SPMG", _GO, self._on_mode, ("Stop", "Pause", "Move", "Go"))
        records.add(".SET", 0, self._accept, ("Use", "Set"))
        for name, setting in ((".LLM", axis.limits[0]), (".HLM", axis.limits[1]), (".VELO", axis.velocity)):
            records.add(name, setting, self._accept)
        records.add(".RBV", axis.position)
        records.add(".RTYP", "motor")
        for name, flag in {".DMOV": 1, ".MOVN": 0, ".MSTA": _DONE, ".HLS": 0, ".LLS": 0, ".LVIO": 0}.items():
            records.add(name, flag)

    async def _accept(self, value: float) -> None:
        """The field is read when it is needed."""

    async def _on_stop(self, value: int) -> None:
        self._orders += bool(value)
        await self.records.post(".STOP", 0)

    async def _on_mode(self, value: int) -> None:
        self._orders += value != _GO

    async def _on_target(self, target: float) -> None:
        records = self.records
        low, high = records[".LLM"], records[".HLM"]
        refused = low != high and not low <= target <= high
        await records.post(".LVIO", int(refused))
        if records[".SET"]:
            await records.post(".RBV", target)  # redefined, without moving
        elif refused:
            await records.post(".VAL", self._axis.position)
        elif records[".SPMG"] == _GO:
            self._orders += 1
            order = self._orders
            async with self._turn:
                await self._travel(target, order)

    async def _travel(self, target: float, order: int) -> None:
        axis, clock, origin, start = self._axis, self._clock, self._axis.position, self._clock.now()
        await self._show(_MOVING)
        self._faults.passing("move")
        switch, stall = self._faults.strikes("motor-limit"), self._faults.strikes("motor-stall")
        end = (origin + target) / 2 if switch or stall else target
        duration_s = abs(end - origin) / max(self.records[".VELO"], 1e-9)
        while self._orders == order and (axis.position != end or stall):
            left_s = start + duration_s - clock.now()
            axis.position = end if left_s <= 0 else end - (end - origin) * left_s / duration_s
            await self.records.post(".RBV", axis.position)
            await asyncio.sleep(_TICK_S if stall else min(max(left_s, 0) / clock.speed, _TICK_S))
        await self.records.post(".VAL", axis.position if self._orders == order else self.records[".VAL"])
        await self._show(_DONE | (0 if not switch else _PLUS_SWITCH if target > origin else _MINUS_SWITCH))

    async def _show(self, status: int) -> None:
        await self.records.post(".MSTA", status)
        for name, bit in (
            (".HLS", _PLUS_SWITCH),
            (".LLS", _MINUS_SWITCH),
            (".MOVN", _MOVING),
            (".DMOV", _DONE),
        ):
            await self.records.post(name, int(bool(status & bit)))
