"""The box's cooler, bias supply and alarms, and the datagrams that tell of them."""

from __future__ import annotations

import math
import random

from px3ctl.hal import Clock
from px3ctl_simulators.wire.faults import Faults

COLD_C = -20.0
BIAS_V = 350.0
_ROOM_C = 22.0
_TIME_CONSTANT_S = 30.0
_STUCK_V = 12.0
_ALARMS = ("HUMIDITY", "TCOLD", "THOT")


class Cooler:
    """Starts cold and biased, as an operator would have left it, unless `warm`."""

    def __init__(self, faults: Faults, clock: Clock, *, warm: bool) -> None:
        self._faults = faults
        self._clock = clock
        self._noise = random.Random(0)
        self._cold_c = _ROOM_C if warm else COLD_C
        self._since = clock.now()
        self.power_on()
        if not warm:
            self.command(COLD_C, cooling=True, bias_v=BIAS_V, bias_on=True)
            self._bias_works = True

    def power_on(self) -> None:
        self.set_point_c = _ROOM_C
        self.cooling = False
        self.bias_on = False
        self._asked_v: float | None = None
        self._bias_works = False
        self.limits: dict[str, float] = {}
        """Of the alarms that are armed."""
        self.tripped: set[str] = set()
        self.sends_alarms = False

    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None:
        self._advance()
        if self._asked_v is not None and bias_v != self._asked_v:
            self._bias_works = True  # after power-up the firmware needs two different values
            self._faults.strikes("stuck-bias")
        self.set_point_c = set_point_c
        self.cooling = cooling and not self.tripped
        self._asked_v = bias_v
        self.bias_on = bias_on

    def arm(self, limits: list[float], enabled: list[bool], *, messages: bool) -> None:
        self.limits = {name: limit for name, limit, on in zip(_ALARMS, limits, enabled, strict=True) if on}
        self.sends_alarms = messages

    def bias_v(self, *, automatic: bool = False) -> float:
        """`automatic` is for a sequence that applies the bias itself."""
        if not (self.bias_on or automatic) or "TCOLD" in self.tripped:
            return 0.0
        if not self._bias_works or ("stuck-bias" in self._faults and not automatic):
            return _STUCK_V
        return self._asked_v or 0.0

    def measure(self) -> dict[str, float]:
        """The readings, by the keys of the status datagram. Trips the alarms that they exceed."""
        self._advance()
        faults = self._faults
        hot_c = 55.0 if "cooling-error" in faults else 42.0 if "damp" in faults else 28.0
        humidity = 20.0 if "damp" in faults else -0.1 if "very-dry" in faults else 0.3
        watched = {"HUMIDITY": humidity, "TCOLD": self._cold_c, "THOT": hot_c}
        self.tripped |= {name for name, limit in self.limits.items() if watched[name] > limit}
        if self.tripped:
            self.cooling = False
        return {
            "READ_TCOLD": self._cold_c,
            "READ_THOT": hot_c,
            "READ_BOX_TEMP": _ROOM_C,
            "READ_BOX_HUM": humidity,
            "READ_PELTIER_PWR": self._noise.gauss(55, 0.5) if self.cooling else 0.0,
            "READ_HV": self.bias_v(),
            "READ_HV_CURRENT": self._noise.gauss(2, 0.2),
        }

    def alarm_states(self) -> dict[str, str]:
        states = dict.fromkeys(_ALARMS, "DISABLED") | dict.fromkeys(self.limits, "OFF")
        return states | dict.fromkeys(self.tripped, "ON")

    def _advance(self) -> None:
        now = self._clock.now()
        target_c = min(self.set_point_c, _ROOM_C) if self.cooling else _ROOM_C
        left = math.exp((self._since - now) / _TIME_CONSTANT_S)
        self._cold_c = target_c + (self._cold_c - target_c) * left
        self._since = now
