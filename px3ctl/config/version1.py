"""Descriptions stored in files of format version 1, reworded so that they keep the meaning they had.

Version 1 read every valid formula as one, "PI" included, and let its names win in any letter case, so that
"TiN" was tin.
"""

from __future__ import annotations

from typing import Any

from px3ctl.physics.formula import is_formula, normalised, reads_as_formula, with_counts

_NAMES = frozenset({
    "air", "amber", "bismuth", "bone", "butane", "copper", "fat", "iron", "propane", "ptfe", "pvc", "silica",
    "silicon", "sucrose", "tin", "valine", "water",
})  # fmt: skip
"""Those of version 1's names that some letter case turns into a formula."""


def upgraded(stored: Any) -> Any:
    """A stored experiment, instrument or calibration, or any part of one."""
    if isinstance(stored, list):
        return [upgraded(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    data = {key: upgraded(value) for key, value in stored.items()}
    if isinstance(data.get("thickness_mm"), int | float):
        _reword_layer(data)
    if isinstance(data.get("vary"), str):
        material, _, component = data["vary"].rpartition(".")
        data["vary"] = f"{material}.{reworded(component)}"
    return data


def reworded(name: str) -> str:
    """A text that means today what this one meant in version 1."""
    text = normalised(name)
    if not is_formula(text):
        return name
    if text.casefold() in _NAMES:
        return text.casefold() if reads_as_formula(text) else name
    if reads_as_formula(text):
        return name
    explicit = with_counts(text)
    return explicit if reads_as_formula(explicit) else f"({text})"


def _reword_layer(layer: dict[str, Any]) -> None:
    if isinstance(layer.get("material"), str):
        layer["material"] = reworded(layer["material"])
    if isinstance(layer.get("components_g_cm3"), dict):
        components: dict[str, Any] = {}
        for name, density in layer["components_g_cm3"].items():
            new_name = reworded(name)
            components[new_name] = components[new_name] + density if new_name in components else density
        layer["components_g_cm3"] = components
