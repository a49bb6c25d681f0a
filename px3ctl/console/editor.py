"""The experiment being edited, as text and as a form.

Its text is the truth, so the comments in a file survive. The form's fields come from the schema, so a new
key needs no change here.
"""

from __future__ import annotations

import re
import threading
import tomllib
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

import tomlkit
from pydantic import BaseModel

from px3ctl.config.experiment import Experiment, checked_experiment
from px3ctl.config.layers import Layer
from px3ctl.config.schema import confined_to
from px3ctl.console.access import DataFolder
from px3ctl.errors import InputError
from px3ctl.inputs.text import parse_toml, read_text
from px3ctl.storage.output import write_text

_NEW_FILE = "experiment.toml"
_TEMPLATE = resources.files("px3ctl").joinpath("cli", "templates", "capillaries.toml")
Key = tuple[str, ...]

_LAYER_KEYS = ("thickness_mm", "components_g_cm3")


@dataclass(frozen=True)
class Draft:
    text: str
    data: dict[str, Any]
    """Empty if the text is not TOML."""
    experiment: Experiment | None
    error: InputError | None
    version: int


class Editor:
    def __init__(self, folder: DataFolder, path: Path | None) -> None:
        self._folder = folder
        self._lock = threading.RLock()
        self._file = folder.root / _NEW_FILE
        self._text_on_disk: str | None = None
        text = _TEMPLATE.read_text("utf-8") if path is None else read_text(path)
        if path is not None and folder.holds(path):
            self._file = path.resolve()
            self._text_on_disk = text
        elif path is not None:
            self._file = folder.root / path.name
        self.draft = self._checked(text, 0)

    @property
    def name(self) -> str:
        return self._folder.name(self._file)

    @property
    def experiment(self) -> Experiment:
        draft = self.draft
        if draft.experiment is None:
            raise InputError(f"mend the experiment under Plan first: {draft.error}")
        return draft.experiment

    def state(self) -> dict[str, Any]:
        draft = self.draft
        known = fields(draft.data) if draft.data else []
        experiment = draft.experiment
        return {
            "version": draft.version,
            "name": self.name,
            "is_saved": draft.text == self._text_on_disk,
            "text": draft.text,
            "fields": [
                {"key": f.key, "name": f.name, "text": f.text(draft.data), "default": f.default}
                for f in known
            ],
            "error": draft.error and self.locate(draft.error),
            "sample": experiment and experiment.sample.name,
            "contrast": experiment and experiment.sample.contrast,
            "regions": experiment
            and {name: str(region) for name, region in experiment.analysis.regions.items()},
        }

    def locate(self, error: InputError) -> dict[str, Any]:
        """An error with the field, or else the line, that it is about."""
        data = self.draft.data
        field, message = field_of(error, self.name, fields(data) if data else [])
        line = None if data else re.search(r"line (\d+)", message)
        return {"field": field, "message": message, "line": line and int(line[1])}

    def set_text(self, text: str) -> None:
        with self._lock:
            self.draft = self._checked(text, self.draft.version + 1)

    def set_field(self, key: Key, text: str) -> None:
        """Empty text removes the key."""
        with self._lock:
            known = {field.key: field for field in fields(self.draft.data)}
            if key not in known:
                raise InputError(f"{'.'.join(key)}: the experiment has no such field")
            self.set_values({key: known[key].value(text.strip()) if text.strip() else None})

    def set_values(self, values: dict[Key, Any]) -> None:
        """None removes a key."""
        with self._lock:
            if not self.draft.data:
                raise InputError(f"mend the file's text first: {self.draft.error}")
            try:
                document = tomlkit.parse(self.draft.text)
            except tomlkit.exceptions.ParseError:  # px3ctl forgives slips that TOML does not
                document = tomlkit.parse(tomlkit.dumps(self.draft.data))
            for key, value in values.items():
                _put(document, key, value)
            self.set_text(document.as_string())

    def open(self, name: str) -> None:
        path = self._folder.path(name, ".toml")
        text = read_text(path)
        with self._lock:
            self._file = path
            self._text_on_disk = text
            self.set_text(text)

    def save(self, name: str, *, replace: bool) -> None:
        """A file is replaced unasked only if it is the one being edited, and nobody else has changed it."""
        path = self._folder.path(name, ".toml")
        with self._lock:
            is_ours = path == self._file and path.exists() and read_text(path) == self._text_on_disk
            if path.exists() and not (is_ours or replace):
                raise FileExistsError(name)
            write_text(path, self.draft.text)
            self._file = path
            self._text_on_disk = self.draft.text
            self.set_text(self.draft.text)  # the files that it names are relative to its folder

    def _checked(self, text: str, version: int) -> Draft:
        data: dict[str, Any] = {}
        try:
            data = parse_toml(text, Path(self.name))
            with confined_to(self._folder.root):
                experiment = checked_experiment(data, self.name, self._file.parent)
        except InputError as error:
            return Draft(text, data, None, error, version)
        return Draft(text, data, experiment, None, version)


def _put(table: Any, key: Key, value: Any) -> None:
    name, *rest = key
    if not rest and value is None:
        table.pop(name, None)
    elif not rest:
        table[name] = inline(value)
    elif value is not None or isinstance(table.get(name), dict):
        if not isinstance(table.get(name), dict):
            is_inline = isinstance(table, tomlkit.items.InlineTable)
            table[name] = tomlkit.inline_table() if is_inline else tomlkit.table(is_super_table=len(rest) > 1)
        _put(table[name], tuple(rest), value)
        if not table[name]:
            del table[name]


@dataclass(frozen=True)
class FormField:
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


def fields(data: dict[str, Any]) -> list[FormField]:
    """Every key that a file with these materials can have."""
    materials = list(_table(_table(data, "sample"), "materials"))
    found = []
    for name, info in Experiment.model_fields.items():
        tables = [kind for kind in _alternatives(info.annotation) if _is_table(kind)]
        if not tables:
            found.append(FormField((name,), info.annotation))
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
                found += [FormField((name, key, region), str, "found in the image") for region in names]
            else:
                found.append(FormField((name, key), item.annotation, _default(item.default)))
    return sorted(found, key=lambda field: len(field.key) > 1)


def written_regions(data: dict[str, Any]) -> list[str]:
    """The names that have a region in the file, valid or not."""
    return list(_table(_table(data, "analysis"), "regions"))


def field_of(error: InputError, origin: str, known: list[FormField]) -> tuple[str, str]:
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


def _layer_fields(layer: Key, given: dict[str, Any]) -> list[FormField]:
    """The usual keys, and any others that the file has."""
    known = Layer.model_fields
    keys = dict.fromkeys([*_LAYER_KEYS, *given])
    return [FormField((*layer, key), known[key].annotation if key in known else Any) for key in keys]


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
