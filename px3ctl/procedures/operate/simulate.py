"""Serving simulated devices to other programs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from px3ctl.errors import InputError
from px3ctl.hal import Context
from px3ctl.hal.plugins import load_plugin
from px3ctl.inputs.text import read_text
from px3ctl.inputs.toml import parse_toml


@contextmanager
def simulate(context: Context) -> Iterator[dict[str, Any]]:
    """Serve a simulated instrument on loopback, and yield the keys of an instrument file for it."""
    config = context.config
    if config.simulator is None:
        raise InputError(f"{config.origin}: has no [simulator] table, so there is nothing to serve")
    # The same [simulator] table serves for the simulator in this process and the one on the wire.
    name = "sim-wire" if config.simulator.driver == "sim" else config.simulator.driver
    serve = load_plugin("servers", name, f"{config.origin}: simulator.driver")
    keys = parse_toml(read_text(config.origin), config.origin) if config.origin.is_file() else {}
    keys.pop("simulator", None)
    with serve(context) as devices:
        tables = {role: keys.get(role, {}) | table for role, table in devices.items()}
        yield keys | {"name": config.name, "simulated": True} | tables
