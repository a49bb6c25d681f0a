"""The shapes that Bluesky expects: statuses, readings and their descriptions."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

Readings = dict[str, dict[str, Any]]


class Status:
    """Bluesky's Status protocol around a Future."""

    def __init__(self) -> None:
        self.future: Future[None] = Future()
        self._is_abandoned = False

    @property
    def done(self) -> bool:
        return self.future.done()

    @property
    def success(self) -> bool:
        return self.done and self.future.exception() is None

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return self.future.exception(timeout)

    def add_callback(self, callback: Callable[[Status], None]) -> None:
        def tell(_: Future[None]) -> None:
            if not self._is_abandoned:
                callback(self)

        self.future.add_done_callback(tell)

    def abandon(self, error: BaseException) -> None:
        """Fail without telling the RunEngine, which has left the step and would call its abort a failure."""
        self._is_abandoned = True
        self.future.set_exception(error)

    def __repr__(self) -> str:
        return f"<px3ctl status: {(self.exception() or 'done') if self.done else 'running'}>"


def readings(values: dict[str, Any]) -> Readings:
    return {key: {"value": value, "timestamp": time.time()} for key, value in values.items()}


def descriptions(values: dict[str, Any], source: str) -> Readings:
    return {key: _description(value, source) for key, value in values.items()}


def _description(value: Any, source: str) -> dict[str, Any]:
    if np.ndim(value):
        return {
            "source": source,
            "dtype": "array",
            "shape": list(value.shape),
            "dtype_numpy": value.dtype.str,
        }
    return {"source": source, "dtype": "string" if isinstance(value, str) else "number", "shape": []}
