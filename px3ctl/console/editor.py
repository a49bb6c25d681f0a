"""The experiment being edited. Its text is the truth, so the comments in a file survive."""

from __future__ import annotations

import re
import threading
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomlkit

from px3ctl.config.experiment import Experiment, checked_experiment
from px3ctl.config.schema import confined_to
from px3ctl.console import form
from px3ctl.console.folder import DataFolder
from px3ctl.errors import InputError
from px3ctl.inputs.text import parse_toml, read_text
from px3ctl.storage.output import write_text

_NEW_FILE = "experiment.toml"
_TEMPLATE = files("px3ctl").joinpath("cli", "templates", "capillaries.toml")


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
        known = form.fields(draft.data) if draft.data else []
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
        field, message = form.field_of(error, self.name, form.fields(data) if data else [])
        line = None if data else re.search(r"line (\d+)", message)
        return {"field": field, "message": message, "line": line and int(line[1])}

    def set_text(self, text: str) -> None:
        with self._lock:
            self.draft = self._checked(text, self.draft.version + 1)

    def set_field(self, key: form.Key, text: str) -> None:
        """Empty text removes the key."""
        with self._lock:
            known = {field.key: field for field in form.fields(self.draft.data)}
            if key not in known:
                raise InputError(f"{'.'.join(key)}: the experiment has no such field")
            self.set_values({key: known[key].value(text.strip()) if text.strip() else None})

    def set_values(self, values: dict[form.Key, Any]) -> None:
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


def _put(table: Any, key: form.Key, value: Any) -> None:
    name, *rest = key
    if not rest and value is None:
        table.pop(name, None)
    elif not rest:
        table[name] = form.inline(value)
    elif value is not None or isinstance(table.get(name), dict):
        if not isinstance(table.get(name), dict):
            is_inline = isinstance(table, tomlkit.items.InlineTable)
            table[name] = tomlkit.inline_table() if is_inline else tomlkit.table(is_super_table=len(rest) > 1)
        _put(table[name], tuple(rest), value)
        if not table[name]:
            del table[name]
