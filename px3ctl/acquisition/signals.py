"""Signals must end the beam, and must not interrupt the ending of it."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

from px3ctl.errors import Cancelled

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = {
        n: signal.signal(n, handler) for n in numbers if on_main_thread and signal.getsignal(n) is not None
    }
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@contextmanager
def termination_raises() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into Cancelled, unless the program handles or ignores them itself."""

    def cancel(number: int, frame: FrameType | None) -> None:
        raise Cancelled(f"stopped by {signal.Signals(number).name}")

    with _handled([n for n in _TERMINATING if signal.getsignal(n) is signal.SIG_DFL], cancel):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block has ended."""
    pending: list[int] = []
    with _handled([signal.SIGINT, *_TERMINATING], lambda number, frame: pending.append(number)):
        yield
    if pending:
        signal.raise_signal(pending[0])
