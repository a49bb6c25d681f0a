"""Signals must end the beam for good, and must not interrupt the ending of it."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

from px3ctl.errors import Cancelled

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_BEAM_OFF_S = 0.5


@dataclass
class _Process:
    """A termination signal concerns the whole process, and so does its latch."""

    terminated_by: str = ""
    guards: int = 0
    """How many `termination_raises` blocks the main thread is in."""
    beam_offs: list[Callable[[], None]] = field(default_factory=list)


_process = _Process()


def is_terminated() -> bool:
    return bool(_process.terminated_by)


def refuse_if_terminated() -> None:
    if is_terminated():
        raise Cancelled(f"stopped by {_process.terminated_by}; this process will not emit again")


@dataclass(frozen=True)
class _Latch:
    """The handler of SIGTERM and SIGHUP. `replaced` is the program's own, or the default."""

    replaced: Any

    def __call__(self, number: int, frame: FrameType | None) -> None:
        _process.terminated_by = signal.Signals(number).name
        for beam_off in list(_process.beam_offs):
            # On a thread, because the interrupted code may be inside the source's driver.
            worker = threading.Thread(target=beam_off, name="px3ctl-beam-off")
            worker.start()
            worker.join(_BEAM_OFF_S)
        if callable(self.replaced):
            self.replaced(number, frame)
        if _process.guards:
            refuse_if_terminated()


def _catchable(numbers: list[int]) -> list[int]:
    """Only the main thread can handle signals. One that is ignored, as under nohup, stays ignored."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [number for number in numbers if signal.getsignal(number) not in (None, signal.SIG_IGN)]


@contextmanager
def termination_raises(beam_off: Callable[[], None] | None = None) -> Iterator[None]:
    """Inside the block, SIGTERM and SIGHUP latch, call `beam_off`, and raise Cancelled."""
    with ExitStack() as undo:
        if beam_off is not None:
            _process.beam_offs.append(beam_off)
            undo.callback(_process.beam_offs.remove, beam_off)
        numbers = _catchable(_TERMINATING)
        for number in numbers:
            handler = signal.getsignal(number)
            if not isinstance(handler, _Latch):
                signal.signal(number, _Latch(handler))
            # A program with a handler of its own survives the signal, so the latch stays around that.
            if handler is signal.SIG_DFL:
                undo.callback(_restore_default, number)
        if numbers:
            _process.guards += 1
            undo.callback(_leave_guard)
        yield


def _restore_default(number: int) -> None:
    if signal.getsignal(number) == _Latch(signal.SIG_DFL):  # else the program has set its own meanwhile
        signal.signal(number, signal.SIG_DFL)


def _leave_guard() -> None:
    _process.guards -= 1


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has ended. Termination latches at once."""
    pending: list[int] = []

    def hold_back(number: int, frame: FrameType | None) -> None:
        if number in _TERMINATING:
            _process.terminated_by = signal.Signals(number).name
            pending.insert(0, number)
        else:
            pending.append(number)

    try:
        with ExitStack() as undo:
            for number in _catchable([signal.SIGINT, *_TERMINATING]):
                undo.callback(signal.signal, number, signal.signal(number, hold_back))
            yield
    finally:
        if pending:
            signal.raise_signal(pending[0])
