"""Keeping the files that an experiment names inside one folder, where it comes from a web page."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_root: ContextVar[Path | None] = ContextVar("root", default=None)


@contextmanager
def confined_to(root: Path) -> Iterator[None]:
    token = _root.set(root.resolve())
    try:
        yield
    finally:
        _root.reset(token)


def check_confined(path: Path) -> Path:
    """The path, unless it leads out of the folder that this thread is confined to."""
    root = _root.get()
    if root is not None and not path.resolve().is_relative_to(root):
        raise ValueError(f"{path.name}: lies outside the console's data folder")
    return path
