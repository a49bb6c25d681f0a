"""What all the simulated servers use: the [simulator.wire] table, its faults, and a thread to run on."""

from __future__ import annotations

import math
import os
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from px3ctl.config.schema import Count, NonNegative, Number, Section, Whole, one_of

Kind = Literal[
    "interlock",
    "overload",
    "hardware-error",
    "sag",
    "power-cycle",
    "silence",
    "garbage",
    "partial-reply",
    "late-reply",
    "unplug",
    "ioc-gone",
    "ioc-restart",
    "detector-silent",
    "dropped-frame",
    "dropped-array",
    "repeated-array",
    "late-array",
    "stuck-acquire",
    "short-waveform",
    "array-limit",
    "cooling-error",
    "damp",
    "stuck-bias",
    "very-dry",
    "status-stopped",
    "unanswered-loop",
    "unanswered-autocal",
    "box-reset",
    "lost-packet",
    "doubled-packet",
    "swapped-packets",
    "stray-packets",
    "motor-limit",
    "motor-stall",
]
Moment = Literal["start", "calibration", "beam-on", "frame", "move"]
Chance = Annotated[NonNegative, Field(le=1)]
_PACKET = 100


class Fault(Section):
    kind: Annotated[Kind, one_of(Kind)]
    at: Annotated[Moment, one_of(Moment)] = "start"
    number: Count = 1
    """Which occurrence of `at`. Only frames taken with the beam on are counted, and no probes."""
    times: Count | None = None
    """How many replies, frames or moves it spoils. By default, all."""
    packet: Annotated[Whole, Field(ge=0)] = _PACKET
    """Which packet of an image it strikes, modulo the image's number of packets."""


class SimulatedBoxOptions(Section):
    """The detector box: its state at the start, its cable, and ways in which real firmware may differ."""

    starts_warm: bool = False
    waits: bool = True
    loss: Chance = 0.0
    doubling: Chance = 0.0
    reordering: Chance = 0.0
    ids: Literal["full", "modulo-45", "low-byte-first"] = "full"
    slots: Literal["counting", "restarting", "fixed"] = "counting"
    counter_bit: Literal["high", "low", "never"] = "high"
    tells_state: bool = True


class WireOptions(Section):
    speed: Annotated[Number, Field(ge=1, le=10_000)] | None = None
    transport: Literal["pty", "tcp"] = "pty" if os.name == "posix" else "tcp"
    calibration_array: bool = False
    faults: tuple[Fault, ...] = ()
    box: SimulatedBoxOptions = SimulatedBoxOptions()


class Faults:
    """Which faults are in force. Any thread may use it."""

    def __init__(self, schedule: Iterable[Fault] = ()) -> None:
        self._lock = threading.Lock()
        self._left: dict[Kind, float] = {}
        self._packets: dict[Kind, int] = {}
        self._passed: Counter[Moment] = Counter()
        self._due: defaultdict[tuple[Moment, int], list[Callable[[], object]]] = defaultdict(list)
        self.listeners: list[Callable[[Kind], None]] = []
        """Told of each fault as it comes or is cleared, for those that act at once."""
        for fault in schedule:
            self.when(fault.at, fault.number, partial(self.inject, fault.kind, fault.times, fault.packet))

    def __contains__(self, kind: Kind) -> bool:
        return self._left.get(kind, 0) > 0

    def inject(self, kind: Kind, times: int | None = None, packet: int = _PACKET) -> None:
        with self._lock:
            self._packets[kind] = packet
            self._left[kind] = math.inf if times is None else times
        for listener in self.listeners:
            listener(kind)

    def clear(self, kind: Kind) -> None:
        self.inject(kind, 0)

    def packet(self, kind: Kind) -> int:
        return self._packets[kind]

    def strikes(self, kind: Kind, *, once: bool = False) -> bool:
        """Whether the fault spoils this reply, frame or move. Uses up one of its `times`, or `once`, all."""
        with self._lock:
            if kind not in self:
                return False
            self._left[kind] = 0 if once else self._left[kind] - 1
            return True

    def when(self, moment: Moment, number: int, action: Callable[[], object]) -> None:
        with self._lock:
            self._due[moment, number].append(action)

    def passing(self, moment: Moment) -> None:
        with self._lock:
            self._passed[moment] += 1
            actions = self._due.pop((moment, self._passed[moment]), [])
        for action in actions:
            action()


@contextmanager
def background(name: str, work: Callable[[], object], stop: Callable[[], object]) -> Iterator[None]:
    """Do `work` on a thread during the block. `stop` must make it return."""
    thread = threading.Thread(target=work, name=f"px3ctl-{name}", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop()
        thread.join()
