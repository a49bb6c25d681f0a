"""Drivers and simulators are found by entry point, a third party's like our own."""

from __future__ import annotations

from importlib.metadata import entry_points
from typing import Any

from px3ctl.errors import InputError, suggest


def load_plugin(group: str, name: str | None, field: str) -> Any:
    """The object registered as `name` in the entry-point group `px3ctl.<group>`."""
    found = entry_points(group=f"px3ctl.{group}")
    installed = f"installed: {', '.join(sorted(found.names)) or 'none'}"
    if name is None:
        raise InputError(f"{field}: is required ({installed})")
    if name not in found.names:
        raise InputError(f"{field}: unknown driver {name!r} ({installed}){suggest(name, found.names)}")
    try:
        return found[name].load()
    except ImportError as error:
        raise InputError(f"{field}: the driver {name!r} cannot be loaded: {error}") from error
