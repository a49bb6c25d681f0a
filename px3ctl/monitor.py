"""How a caller watches and stops a procedure."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass

from px3ctl.errors import Cancelled


@dataclass(frozen=True)
class Progress:
    task: str
    done: int
    total: int


@dataclass(frozen=True)
class Monitor:
    progress: Callable[[Progress], None] | None = None
    cancel: threading.Event | None = None

    def check(self) -> None:
        if self.cancel is not None and self.cancel.is_set():
            raise Cancelled("cancelled by the caller")

    def report(self, task: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(Progress(task, done, total))
        self.check()
