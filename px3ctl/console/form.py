"""The experiment file as a form. The fields come from its schema, so a new key needs no change here."""

from __future__ import annotations

import tomllib
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any

import tomlkit
from pydantic import BaseModel

from px3ctl.config.experiment import Experiment
from px3ctl.config.layers import Layer
from px3ctl.errors import InputError

Key = tuple[str, ...]

_LAYER_KEYS = ("thickness_mm", "components_g_cm3")


@dataclass(frozen=True)
class Field:
    key: Key
    annotation: Any
    default: str = ""

    @property
    def name(self) -> str:
        """As error messages have it."""
        return ".".join(self.key)

    def text(self, data: dict[str, Any]) -> str:
        value: Any = data
        for part in self.key:
            value = value.get(part) if isinstance(value, dict) else None
        return _loose(value)

    def value(self, text: str) -> Any:
        """What the text stands for. What cannot be read stays text, for the schema to judge."""
        kinds = list(_alternatives(self.annotation))
        if kinds == [str]:
            return text
        items = [item for kind in kinds if typing.get_origin(kind) is tuple for item in typing.get_args(kind)]
        item_kinds = [kind for item in items if item is not ... for kind in _alternatives(item)]
        if items and not text.startswith("[") and all(kind is str for kind in item_kinds):
            return [part.strip() for part in text.split(",") if part.strip()]
        value = _parsed(text, [text, f"{{{text}}}", *([f"[{text}]"] if items else [])])
        is_one_table = isinstance(value, dict) and any(_is_table(kind) for kind in item_kinds)
        return [value] if is_one_table else value


def fields(data: dict[str, Any]) -> list[Field]:
    """Every key that a file with these materials can have."""
    materials = list(_table(_table(data, "sample"), "materials"))
    found = []
    for name, info in Experiment.model_fields.items():
        tables = [kind for kind in _alternatives(info.annotation) if _is_table(kind)]
        if not tables:
            found.append(Field((name,), info.annotation))
            continue
        for key, item in tables[0].model_fields.items():
            if (name, key) == ("sample", "materials"):
                for material in materials:
                    found += _layer_fields((name, key, material), _table(data[name][key], material))
            elif list(_alternatives(item.annotation)) == [Layer]:
                found += _layer_fields((name, key), _table(_table(data, name), key))
            elif (name, key) == ("analysis", "regions"):
                names = [*materials, *(["matrix"] if "matrix" in _table(data, "sample") else [])]
                names += [given for given in written_regions(data) if given not in names]
                found += [Field((name, key, region), str, "found in the image") for region in names]
            else:
                found.append(Field((name, key), item.annotation, _default(item.default)))
    return sorted(found, key=lambda field: len(field.key) > 1)


def written_regions(data: dict[str, Any]) -> list[str]:
    """The names that have a region in the file, valid or not."""
    return list(_table(_table(data, "analysis"), "regions"))


def field_of(error: InputError, origin: str, known: list[Field]) -> tuple[str, str]:
    """The name of the field that an error is about, or nothing; and the message without the file."""
    message = str(error).removeprefix(f"{origin}: ")
    place = ".".join(message.split(": ")) + "."
    inside = [field.name for field in known if place.startswith(f"{field.name}.")]
    if inside:
        return max(inside, key=len), message
    table = message.split(": ")[0]
    around = [field for field in known if field.name.startswith(f"{table}.")]
    named = [field for field in around if field.key[-1] in message]
    return (named or around)[0].name if around else "", message


def _layer_fields(layer: Key, given: dict[str, Any]) -> list[Field]:
    """The usual keys, and any others that the file has."""
    known = Layer.model_fields
    keys = dict.fromkeys([*_LAYER_KEYS, *given])
    return [Field((*layer, key), known[key].annotation if key in known else Any) for key in keys]


def _table(data: dict[str, Any], key: str) -> dict[str, Any]:
    value = data.get(key)
    return value if isinstance(value, dict) else {}


def _alternatives(annotation: Any) -> Iterator[Any]:
    """The types that an annotation allows, without their constraints."""
    origin = typing.get_origin(annotation)
    if origin is typing.Annotated:
        yield from _alternatives(typing.get_args(annotation)[0])
    elif origin in (typing.Union, UnionType):
        for option in typing.get_args(annotation):
            yield from _alternatives(option)
    elif origin is typing.Literal:
        yield str
    elif annotation is not NoneType:
        yield annotation


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and typing.get_origin(kind) is None and issubclass(kind, BaseModel)


def _parsed(text: str, readings: list[str]) -> Any:
    for reading in readings:
        try:
            table = tomllib.loads(f"value = {reading}")
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
        if list(table) == ["value"]:
            return table["value"]
    return text


def _default(value: Any) -> str:
    return _loose(value) if isinstance(value, str | int | float | tuple) else ""


def _loose(value: Any) -> str:
    """As a person would type it: without the outermost quotes, brackets or braces."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    is_list = isinstance(value, list | tuple)
    if is_list and all(isinstance(item, str) for item in value):
        return inline(value).as_string() if any("," in item for item in value) else ", ".join(value)
    text = inline(value).as_string()
    return text[1:-1].strip() if is_list or isinstance(value, dict) else text


def inline(value: Any) -> tomlkit.items.Item:
    """A value for one line of the file."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: inline(item) for key, item in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(inline(item) for item in value)
        return array
    item: tomlkit.items.Item = tomlkit.item(value)
    return item
