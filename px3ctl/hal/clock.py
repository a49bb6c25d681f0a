"""Time, so that a dry run need not wait for it."""

from __future__ import annotations

import time


class Clock:
    """Monotonic time in seconds. A `speed` above 1 keeps pace with simulated servers that run fast."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed

    def now(self) -> float:
        return time.monotonic() * self.speed

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0) / self.speed)


class VirtualClock(Clock):
    """Time that passes only when something sleeps."""

    def __init__(self) -> None:
        super().__init__()
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self._now += max(seconds, 0)
