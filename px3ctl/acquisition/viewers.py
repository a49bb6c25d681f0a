"""Subscribers that only watch. Each has a thread, so a slow or failing one loses frames of its own."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from px3ctl.acquisition.steps import Shot

log = logging.getLogger(__name__)

BACKLOG = 64
"""The frames that may wait for a viewer. Beyond that it loses the oldest."""
_LAST_WAIT_S = 2.0


class Viewer:
    def __init__(self, show: Callable[[Shot], object]) -> None:
        self._show = show
        self._backlog: deque[Shot] = deque(maxlen=BACKLOG)
        self._changed = threading.Condition()
        self._closing = False
        self._has_failed = False
        self._thread = threading.Thread(target=self._run, name="px3ctl-viewer", daemon=True)
        self._thread.start()

    def offer(self, shot: Shot) -> None:
        with self._changed:
            self._backlog.append(shot)
            self._changed.notify()

    def close(self) -> None:
        """Give the viewer a moment for its backlog, then leave it behind."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_LAST_WAIT_S)
        with self._changed:
            self._backlog.clear()

    def _run(self) -> None:
        while (shot := self._next()) is not None:
            try:
                self._show(shot)
            except Exception as error:
                if not self._has_failed:
                    log.warning("a subscriber to frames failed, and the acquisition goes on: %r", error)
                self._has_failed = True

    def _next(self) -> Shot | None:
        with self._changed:
            self._changed.wait_for(lambda: self._backlog or self._closing)
            return self._backlog.popleft() if self._backlog else None


class Viewers:
    def __init__(self) -> None:
        self._viewers: list[Viewer] = []

    @contextmanager
    def subscribed(self, show: Callable[[Shot], object]) -> Iterator[None]:
        viewer = Viewer(show)
        self._viewers.append(viewer)
        try:
            yield
        finally:
            self._viewers.remove(viewer)
            viewer.close()

    def offer(self, shot: Shot) -> None:
        for viewer in list(self._viewers):
            counts = shot.counts.view()
            counts.flags.writeable = False  # the recorder has the same pixels
            viewer.offer(replace(shot, counts=counts))
