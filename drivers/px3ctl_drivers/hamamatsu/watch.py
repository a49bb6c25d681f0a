"""The keep-alive: it feeds the tube's auto-stop for as long as the procedure has promised progress."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable


class Watch:
    """Calls `look` until it returns False or the watch is stopped; `expire` if the promise runs out.

    Promises are in real seconds, like the auto-stop, however fast a simulation runs.
    """

    def __init__(
        self, lock: threading.RLock, period_s: float, look: Callable[[], bool], expire: Callable[[], None]
    ) -> None:
        self._lock, self._period_s, self._look, self._expire = lock, period_s, look, expire
        self._until = 0.0
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def promise(self, seconds: float) -> None:
        self._until = time.monotonic() + seconds

    def start(self) -> None:
        self.stop()
        self._stopped = threading.Event()
        # A daemon, so that it cannot hold the beam on for a program that has ended.
        self._thread = threading.Thread(
            target=self._run, args=(self._stopped,), name="px3ctl-keep-alive", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()

    def join(self) -> None:
        self.stop()
        if self._thread is not None and self._thread.is_alive():
            self._thread.join()

    def _run(self, stopped: threading.Event) -> None:
        while not stopped.wait(self._period_s):
            with self._lock:
                if stopped.is_set():
                    return
                if time.monotonic() > self._until:
                    self._expire()
                    return
                if not self._look():
                    return
