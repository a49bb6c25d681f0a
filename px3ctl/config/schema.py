"""What all file schemas share: strict keys, number types and one-line errors."""

from __future__ import annotations

import difflib
import re
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from px3ctl.errors import InputError, not_one_of, suggest
from px3ctl.inputs.text import parse_number

_root: ContextVar[Path | None] = ContextVar("root", default=None)


class Section(BaseModel):
    """A table of a file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    input_keys: ClassVar[tuple[str, ...]] = ()
    """Keys that a file may have, but that a validator turns into others."""


def as_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return parse_number(value) if isinstance(value, str) else value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Number = Annotated[float, BeforeValidator(as_number)]
Whole = Annotated[int, BeforeValidator(as_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(as_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(as_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(as_number)]


def _printable(text: str) -> str:
    if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError(f"{text!r} holds a control character")
    return text


Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]

SectionT = TypeVar("SectionT", bound=BaseModel)
Location = tuple[int | str, ...]

_REQUIREMENTS = {
    "greater_than": "must be greater than {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be less than {lt}",
    "less_than_equal": "must be at most {le}",
    "multiple_of": "must be a multiple of {multiple_of}",
    "finite_number": "must be a finite number",
    "literal_error": "must be {expected}",
    "enum": "must be {expected}",
    "too_long": "may have at most {max_length} entries",
    "too_short": "needs at least {min_length} entries",
    "string_too_long": "may have at most {max_length} characters",
    "string_too_short": "must not be empty",
    "string_pattern_mismatch": "does not have the form that this key needs",
    "int_parsing_size": "is too large",
}
_TYPES = {
    **dict.fromkeys(["model", "dict", "mapping", "dataclass"], "must be a table"),
    **dict.fromkeys(["tuple", "list", "set", "frozen", "iterable"], "must be a list in square brackets"),
    "int": "must be a whole number",
    "float": "must be a number",
    "bool": "must be true or false",
    "string": "must be text in quotes",
    "path": "must be a file name in quotes",
}


def validate(model: type[SectionT], data: Any, origin: str, folder: Path = Path()) -> SectionT:
    """Check `data`, or raise an InputError that names `origin`, the field and the cause.

    File names inside the data are relative to `folder`.
    """
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as failure:
        location, cause = _first_fault(model, failure)
        field = ".".join(str(part) for part in location if part != "[key]")
        raise InputError(": ".join(filter(None, [origin, field, cause]))) from None


class _Fault(ValueError):
    """A fault that a table's validator found in one of its keys."""

    def __init__(self, location: Location, cause: str) -> None:
        super().__init__(cause)
        self.location = location


@contextmanager
def inside(*keys: str) -> Iterator[None]:
    """In a table's validator, blame a ValueError on this key of the table."""
    try:
        yield
    except ValueError as error:
        raise _Fault((*keys, *getattr(error, "location", ())), str(error)) from None


@contextmanager
def as_key_fault() -> Iterator[None]:
    """In a validator, turn an InputError into the ValueError that pydantic reports with its key."""
    try:
        yield
    except InputError as error:
        raise ValueError(str(error)) from None


def validate_part(model: type[SectionT], data: dict[str, Any]) -> SectionT:
    """In a table's validator, check those of its keys that `model` has, ahead of the others."""
    try:
        return model.model_validate({key: data[key] for key in model.model_fields if key in data})
    except ValidationError as failure:
        location, cause = _first_fault(model, failure)
        near = difflib.get_close_matches(str(location[0]), data.keys() - model.model_fields.keys(), 1)
        if cause == "is required" and near:
            raise _Fault((near[0],), f"unknown key; did you mean {location[0]!r}?") from None
        raise _Fault(location, cause) from None


def _first_fault(model: type[BaseModel], failure: ValidationError) -> tuple[Location, str]:
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    location = error["loc"]
    if error["type"] == "extra_forbidden":
        return location, "unknown key" + _suggest_key(model, location)
    if error["type"] == "value_error":
        raised = error["ctx"]["error"]
        return (*location, *getattr(raised, "location", ())), str(raised)
    if error["type"] == "missing" and location and isinstance(location[-1], int):
        return location[:-1], f"has too few entries (found {_shown(error['input'])})"
    if error["type"] == "missing":
        return location, "is required"
    return location, f"{_requirement(error['type'], error.get('ctx', {}))} (found {_shown(error['input'])})"


def _requirement(kind: str, limits: dict[str, Any]) -> str:
    """In our own words, since pydantic's speak of Python's types."""
    shown = {name: f"{value:.10g}" if isinstance(value, float) else value for name, value in limits.items()}
    if kind in _REQUIREMENTS:
        return _REQUIREMENTS[kind].format(**shown).replace(" 1 entries", " one entry")
    return _TYPES.get(kind.partition("_")[0], "is not valid here")


def _shown(value: Any) -> str:
    """A value as a TOML file has it."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value[:4]))}{', …' if value[4:] else ''}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:60] + "…")
    return "nothing" if value is None else f"{value!s:.60}"


def resolve(name: str, info: ValidationInfo) -> Path:
    """A file named inside the file being read."""
    folder: Path = (info.context or {}).get("folder", Path())
    return check_confined(folder / Path(name).expanduser())


def one_of(options: Any) -> BeforeValidator:
    """Accept the names of a Literal or a collection in any letter case."""
    names = typing.get_args(options) if typing.get_origin(options) is Literal else options

    def match(value: Any) -> str:
        for name in names:
            if str(value).strip().casefold() == name.casefold():
                return str(name)
        raise ValueError(not_one_of(str(value), names))

    return BeforeValidator(match)


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)


def _suggest_key(model: type[BaseModel], location: Location) -> str:
    key = str(location[-1])
    table = model
    for part in location[:-1]:
        if part in table.model_fields:
            table = next(_sections(table.model_fields[str(part)].annotation), table)
    homes = [
        f"[{name}]"
        for name, field in model.model_fields.items()
        if any(key in section.model_fields for section in _sections(field.annotation))
    ]
    known = [*table.model_fields, *getattr(table, "input_keys", ())]
    elsewhere = f"; it belongs under {' or '.join(homes)}" if homes else f"; known here: {', '.join(known)}"
    return suggest(key, known) or elsewhere


@contextmanager
def confined_to(root: Path) -> Iterator[None]:
    """Keep the files that an experiment names inside one folder, for one that comes from a web page."""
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
