"""Keeps the time that simulating takes from passing for a fault of the detector.

A new spectrum takes seconds to compute. Inside an exposure, a driver would conclude that the detector has
stopped sending. So the tube's ramp waits for it, and drivers in this process get a clock that waits too.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from px3ctl.hal import Clock
from px3ctl_simulators.wire.tube import EMITTING, Tube


class Rehearsal:
    """Runs `compute(voltage_kv, count_mode)` in the background, once for each pair."""

    def __init__(self, compute: Callable[[int, str], None], count_mode: Callable[[], str]) -> None:
        self._compute = compute
        self._count_mode = count_mode
        self._worker = ThreadPoolExecutor(1, "px3ctl-rehearsal")
        self._known: dict[tuple[int, str], Future[None]] = {}

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def is_ready(self, voltage_kv: int) -> bool:
        """Whether an exposure at this voltage would be prompt. If not, it will be soon."""
        key = (voltage_kv, self._count_mode())
        if key not in self._known:
            self._known[key] = self._worker.submit(self._compute, *key)
        return self._known[key].done()


class Overruns:
    """Monotonic time that stands still while a computation overruns. One computation at a time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spent_s = 0.0
        self._stops_at_s = math.inf

    def time_s(self) -> float:
        with self._lock:
            return min(time.monotonic(), self._stops_at_s) - self._spent_s

    @contextmanager
    def beyond(self, seconds: float) -> Iterator[None]:
        with self._lock:
            self._stops_at_s = time.monotonic() + seconds
        try:
            yield
        finally:
            with self._lock:
                self._spent_s += max(time.monotonic() - self._stops_at_s, 0)
                self._stops_at_s = math.inf


class PatientClock(Clock):
    def __init__(self, speed: float, overruns: Overruns) -> None:
        super().__init__(speed)
        self._overruns = overruns

    def now(self) -> float:
        return self._overruns.time_s() * self.speed


class PatientTube(Tube):
    """Its voltage reads as half way up until the spectrum is ready."""

    rehearsal: Rehearsal
    _voltage_kv: int | None = None

    def answer(self, command: str) -> str:
        reply = super().answer(command)
        name, *values = reply.split(" ")
        if name == "HIV":
            self._voltage_kv = int(values[0])
        if name == "SAR" and int(values[0]) == EMITTING and self._voltage_kv is not None:
            if not self.rehearsal.is_ready(self._voltage_kv):
                values[1] = str(min(int(values[1]), self._voltage_kv // 2))
            return " ".join([name, *values])
        return reply
