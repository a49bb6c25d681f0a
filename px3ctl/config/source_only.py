"""What `beam-off` needs of an instrument file. No slip elsewhere in the file may keep the beam on."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from px3ctl.config.instrument import BUILT_IN, InstrumentConfig, load_instrument
from px3ctl.config.schema import validate
from px3ctl.errors import InputError
from px3ctl.inputs.text import read_text
from px3ctl.inputs.toml import parse_toml

_HEADING = re.compile(r"\s*\[+\s*([A-Za-z_][\w-]*)")


def load_source_only(name: str) -> InstrumentConfig:
    """The instrument with its source's driver and options, and defaults for all else."""
    path = Path(name)
    if name in BUILT_IN or not path.exists():
        return load_instrument(name)
    text = read_text(path)
    try:
        data = parse_toml(text, path)
    except InputError:
        data = parse_toml(_source_tables(text), path)
    source = data.get("source")
    if not isinstance(source, dict) or "driver" not in source:
        return load_instrument(name)  # a simulator, or else the full check names the fault
    keys: dict[str, Any] = {
        "name": path.name,
        "simulated": data.get("simulated") is True,
        "source": {"driver": source["driver"], "options": source.get("options", {})},
    }
    given = data.get("name")
    if isinstance(given, str) and given.isprintable() and 0 < len(given) <= 200:
        keys["name"] = given
    config = validate(InstrumentConfig, keys, str(path), path.parent)
    config._origin = path
    return config


def _source_tables(text: str) -> str:
    """The text with every line outside [source] and its subtables blanked, so that line numbers hold."""
    lines = []
    inside = False
    for line in text.split("\n"):
        if heading := _HEADING.match(line):
            inside = heading[1] == "source"
        lines.append(line if inside else "")
    return "\n".join(lines)
