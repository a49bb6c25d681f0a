"""What all file schemas share: strict keys, number types and one-line errors."""

from __future__ import annotations

import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from px3ctl.errors import InputError, suggest
from px3ctl.inputs.text import parse_number


class Section(BaseModel):
    """A table of a file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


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


def validate(model: type[SectionT], data: Any, origin: str, folder: Path = Path()) -> SectionT:
    """Check `data`, or raise an InputError that names `origin`, the field and the cause.

    File names inside the data are relative to `folder`.
    """
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as failure:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        location, given = error["loc"], error["input"]
        if error["type"] == "extra_forbidden":
            cause = "unknown key" + _suggest_key(model, location)
        elif error["type"] == "missing":
            cause = "is required"
        elif error["type"] == "value_error":
            cause = error["msg"].removeprefix("Value error, ")
        elif error["type"] in ("model_type", "dict_type"):
            cause = f"must be a table, not {given!r:.60}"
        else:
            cause = f"{error['msg'].replace('Input should', 'must')} (found {given!r:.60})"
        field = ".".join(str(part) for part in location if part != "[key]")
        raise InputError(": ".join(filter(None, [origin, field, cause]))) from None


def resolve(name: str, info: ValidationInfo) -> Path:
    """A file named inside the file being read."""
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(name).expanduser()


def one_of(options: Any) -> BeforeValidator:
    """Accept the names of a Literal or a collection in any letter case."""
    names = typing.get_args(options) if typing.get_origin(options) is Literal else options

    def match(value: Any) -> str:
        for name in names:
            if str(value).strip().casefold() == name.casefold():
                return str(name)
        raise ValueError(f"{value!r} is not one of {', '.join(names)}{suggest(str(value), names)}")

    return BeforeValidator(match)


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)


def _suggest_key(model: type[BaseModel], location: tuple[int | str, ...]) -> str:
    key, table = str(location[-1]), model
    for part in location[:-1]:
        if part in table.model_fields:
            table = next(_sections(table.model_fields[str(part)].annotation), table)
    homes = [
        f"[{name}]"
        for name, field in model.model_fields.items()
        if any(key in section.model_fields for section in _sections(field.annotation))
    ]
    elsewhere = (
        f"; it belongs under {' or '.join(homes)}"
        if homes
        else f"; known here: {', '.join(table.model_fields)}"
    )
    return suggest(key, table.model_fields) or elsewhere
