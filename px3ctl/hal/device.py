"""What sources, detectors and stages have in common, down to their clock, which a dry run replaces."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import SectionT, validate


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


def polls(timeout_s: float, period_s: float, clock: Clock | None = None) -> Iterator[None]:
    """The turns of a polling loop, in real time unless a clock is given.

    The last turn begins after the time-out, because this process may be what was slow.
    """
    clock = clock or Clock()
    deadline = clock.now() + timeout_s
    while clock.now() <= deadline:
        yield
        clock.sleep(period_s)
    yield


@dataclass(frozen=True)
class Context:
    """Everything a driver or a simulator is given."""

    config: InstrumentConfig
    clock: Clock = field(default_factory=Clock)
    experiment: Experiment | None = None
    """Simulators build their scene from it. Drivers have no use for it."""
    seed: int = 0
    ask: Callable[[str], bool] | None = None
    """Puts a request to the operator and tells whether they confirmed it. None when nobody is there."""


@dataclass(frozen=True)
class Check:
    """One line of `px3ctl doctor`."""

    name: str
    ok: bool
    detail: str
    remedy: str = ""
    """What to do if the check has failed."""


def failed_check(name: str, error: Exception | str) -> Check:
    """From a message of the form "cause; remedy"."""
    cause, _, remedy = str(error).partition("; ")
    return Check(name, False, cause, remedy)


class Device:
    """Constructing a device only checks its options; `connect` is the first to touch hardware."""

    role: ClassVar[str]

    def __init__(self, context: Context) -> None:
        self.context = context
        self.clock = context.clock

    def read_options(self, model: type[SectionT]) -> SectionT:
        """This device's `options` table of the instrument file, checked against `model`."""
        config = self.context.config
        options = getattr(config, self.role).options
        return validate(model, options, f"{config.origin}: [{self.role}.options]", config.origin.parent)

    def connect(self) -> None:
        """Open the connection. Never emits, moves or changes a setting."""

    def close(self) -> None:
        """Release the device. Safe to call twice, and after a failed `connect`."""

    def diagnose(self) -> list[Check]:
        """Check a connected device without emitting, moving or changing a setting."""
        return []

    def readings(self) -> dict[str, object]:
        """What `px3ctl status` shows, with units in the names. As harmless as `diagnose`."""
        return {}
