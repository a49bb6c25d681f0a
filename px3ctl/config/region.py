"""Regions of an image or a volume, and their one-line text forms.

The form with named parts means the same everywhere: x is the column, y the row and z the slice. The forms
without names give the row first for an image, and x first for a volume.
"""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationInfo, model_validator

from px3ctl.config.region_files import is_region_file, read_region_file, read_rois
from px3ctl.config.schema import Number, Positive, Section, Whole, as_key_fault, as_list, resolve, validate
from px3ctl.errors import InputError

log = logging.getLogger(__name__)

Box = tuple[int, int, int, int]
"""First row, the row after the last, and the same for columns."""
Circle = tuple[float, float, float]
"""The centre's row and column, and the radius."""

_NUMBER = r"(\d{1,9}(?:\.\d{0,9})?)"
_BOX = re.compile(r"(\d{1,9}):(\d{1,9})[,;](\d{1,9}):(\d{1,9})")
_CIRCLE = re.compile(rf"circle:{_NUMBER}[,;]{_NUMBER}[,;]{_NUMBER}", re.IGNORECASE)
_CYLINDER = re.compile(rf"{_NUMBER},{_NUMBER},{_NUMBER}(?:,(\d{{1,9}}):(\d{{1,9}}))?")
_RANGE = re.compile(r"(\d{1,9}):(\d{1,9})")
_NAMED_FORMS = "x=10:50,y=0:40 for a box or x=60,y=80,r=10 for a circle"
_FILE_FORMS = "nor the name of a mask image or an ImageJ ROI file"


class Region(Section):
    """A rectangle of pixels, or the union of boxes and circles within it.

    As in NumPy, the first row and column count and the last do not. A pixel's centre has whole coordinates.
    """

    input_keys: ClassVar[tuple[str, ...]] = ("x", "y", "r")

    rows: tuple[Whole, Whole]
    columns: tuple[Whole, Whole]
    boxes: tuple[tuple[Whole, Whole, Whole, Whole], ...] = ()
    circles: tuple[tuple[Number, Number, Positive], ...] = ()
    mask_shape: tuple[Whole, Whole] | None = None
    """The size of the mask image that it was read from, which the frames must have too."""

    @classmethod
    def of(cls, boxes: Iterable[Box] = (), circles: Iterable[Circle] = ()) -> Region:
        return cls(**_union(list(boxes), list(circles)))

    @model_validator(mode="before")
    @classmethod
    def _parse(cls, data: Any, info: ValidationInfo) -> Any:
        if isinstance(data, dict) and data.keys() & cls.input_keys:
            data = ",".join(f"{key}={':'.join(map(str, as_list(value)))}" for key, value in data.items())
        if not isinstance(data, str):
            return data
        if not is_region_file(data):
            fields, slices = _from_text(data)
            if slices is not None:
                raise ValueError("z is for the slices of a volume; an image has only x and y")
            return fields
        with as_key_fault():
            boxes, mask_shape = read_region_file(resolve(data.strip(), info))
        return {**_union(boxes, []), "mask_shape": mask_shape}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if min(self.rows[0], self.columns[0]) < 0 and self.circles:
            raise ValueError(f"{self.label} reaches outside the image")
        for top, bottom, left, right in (*self.boxes, (*self.rows, *self.columns)):
            if not (0 <= top < bottom and 0 <= left < right):
                raise ValueError(f"{self.label} is empty: each range needs 0 <= start < stop")
        if not self.is_rectangle:
            bounds = _union(list(self.boxes), list(self.circles))
            if (bounds["rows"], bounds["columns"]) != (self.rows, self.columns):
                raise ValueError("rows and columns must bound the boxes and circles; use the text form")
        return self

    @property
    def is_rectangle(self) -> bool:
        return not (self.boxes or self.circles)

    @property
    def bounds(self) -> tuple[slice, slice]:
        return slice(*self.rows), slice(*self.columns)

    @property
    def index(self) -> tuple[slice, slice] | tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Picks its pixels from an image: as a block from a rectangle, and else as a list."""
        if self.is_rectangle:
            return self.bounds
        rows, columns = np.nonzero(self.inside())
        return rows + self.rows[0], columns + self.columns[0]

    def inside(self) -> NDArray[np.bool_]:
        """Which pixels within `bounds` belong to it."""
        first_row = self.rows[0]
        first_column = self.columns[0]
        inside = np.full((self.rows[1] - first_row, self.columns[1] - first_column), self.is_rectangle)
        for top, bottom, left, right in self.boxes:
            inside[top - first_row : bottom - first_row, left - first_column : right - first_column] = True
        rows, columns = np.ogrid[self.bounds]
        for row, column, radius in self.circles:
            inside |= (rows - row) ** 2 + (columns - column) ** 2 <= radius**2
        return inside

    @property
    def label(self) -> str:
        """In the form with named parts, and shortened where it has many."""
        bounds = "x={}:{},y={}:{}".format(*self.columns, *self.rows)
        parts = [f"x={left}:{right},y={top}:{bottom}" for top, bottom, left, right in self.boxes]
        parts += [f"x={column:.10g},y={row:.10g},r={radius:.10g}" for row, column, radius in self.circles]
        if len(parts) > 2:
            return f"{len(parts)} parts within {bounds}"
        return "+".join(parts) or bounds

    def __str__(self) -> str:
        """The form that results store, with the row first."""
        boxes = [(*self.rows, *self.columns)] if self.is_rectangle else self.boxes
        parts = ["{}:{},{}:{}".format(*box) for box in boxes]
        parts += ["circle:{:.10g},{:.10g},{:.10g}".format(*circle) for circle in self.circles]
        return "+".join(parts)


def check_regions(regions: Mapping[str, Region], shape: tuple[int, ...], origin: str) -> None:
    """Raise InputError unless the regions suit images whose last two axes have this shape."""
    size = f"{shape[-2]} rows × {shape[-1]} columns"
    for name, region in regions.items():
        if region.mask_shape not in (None, tuple(shape[-2:])):
            found = "{} × {}".format(*region.mask_shape or ())
            raise InputError(f"{origin}.{name}: the mask has {found} pixels, but the images have {size}")
        if region.rows[1] > shape[-2] or region.columns[1] > shape[-1]:
            raise InputError(f"{origin}.{name}: {region.label} reaches outside the {size}")


def volume_region(text: str, shape: tuple[int, int, int], origin: str) -> tuple[Region, range]:
    """The voxels that a text names in a volume of shape (z, y, x): a region in each of some slices.

    Raises:
        InputError: The text names no region, or one that is empty or reaches outside the volume.
    """
    size = "{2} × {1} voxels and {0} slices".format(*shape)
    misfit = InputError(f"{origin}: {text} is empty, or reaches outside the {size}")
    fields: Any = text
    slices = None
    if cylinder := _CYLINDER.fullmatch(re.sub(r"\s", "", text)):
        x, y, radius = map(float, cylinder.groups()[:3])
        if radius < 1 or min(x, y) < radius - 0.5 or max(x, y) + radius > shape[2] - 0.5:
            raise misfit
        fields = _union([], [(y, x, radius)])
        slices = range(int(cylinder[4] or 0), int(cylinder[5] or shape[0]))
    elif not is_region_file(text):
        # Whether 1:2,3:4 starts with x, as a cylinder does, or with the row would be a guess.
        if not all("=" in part for part in text.split("+")):
            forms = f"{_NAMED_FORMS}, with z=2:9 for some slices, nor X,Y,RADIUS[,Z0:Z1], {_FILE_FORMS}"
            raise InputError(f"{origin}: {text!r:.80} is not of the form {forms}")
        try:
            fields, slices = _from_text(text)
        except ValueError as error:
            raise InputError(f"{origin}: {error}") from None
    region = validate(Region, fields, origin)
    if region.mask_shape not in (None, shape[1:]):
        rows, columns = region.mask_shape or shape[1:]
        raise InputError(f"{origin}: the mask has {columns} × {rows} pixels, but the volume has {size}")
    slices = range(shape[0]) if slices is None else slices
    fits = slices.stop <= shape[0] and region.rows[1] <= shape[1] and region.columns[1] <= shape[2]
    if not (fits and slices and region.inside().any()):
        raise misfit
    return region, slices


def regions_by_name(options: Iterable[str]) -> dict[str, str]:
    """The texts of `--roi NAME=REGION`. An ImageJ file without a name gives its ROIs under their own."""
    regions: dict[str, str] = {}
    for option in options:
        for name, text in _split_option(option):
            if not name or name in regions:
                raise InputError(f"--roi {option}: needs a name of its own, as in rod=x=60,y=80,r=10")
            regions[name] = text
    return regions


def _split_option(option: str) -> list[tuple[str, str]]:
    # Before a file, or a form without named parts, the name itself may hold an equals sign.
    name, _, text = (part.strip() for part in option.rpartition("="))
    suffix = Path(text).suffix.lower()
    if not name and suffix in (".roi", ".zip"):
        return [(own, f"{text}#{own}" if suffix == ".zip" else text) for own in read_rois(Path(text))]
    first_part = re.sub(r"\s", "", text).split("+")[0]
    is_unnamed_form = any(form.fullmatch(first_part) for form in (_BOX, _CIRCLE, _CYLINDER))
    if is_unnamed_form and re.search(r"[=,;]\s*[xyzr]$", name, re.IGNORECASE):
        # In rock=x=10:50,0:40 a forgotten y= would silently make 10:50 the rows.
        remedy = f"to give x and y by name, name both, as in {_NAMED_FORMS}"
        log.warning("--roi %s: read as the region %s with the name %r; %s", option, text, name, remedy)
    if not name or is_unnamed_form or is_region_file(text):
        return [(name, text)]
    name, _, text = (part.strip() for part in option.partition("="))
    lacks_name = name.lower() in ("x", "y", "z", "r") and re.match(r"[^=+a-z]*[,;]\s*\w+\s*=", text, re.I)
    return [("", option)] if lacks_name else [(name, text)]


def _from_text(text: str) -> tuple[dict[str, Any], range | None]:
    """A Region's fields, and its slices if it names any."""
    boxes: list[Box] = []
    circles: list[Circle] = []
    slices: list[range | None] = []
    for part in re.sub(r"\s", "", text).split("+"):
        named = _named_values(part) if "=" in part else {}
        slices.append(range(*_range("z", named)) if "z" in named else None)
        if "r" in named:
            circles.append((_number("y", named), _number("x", named), _number("r", named)))
        elif named:
            boxes.append((*_range("y", named), *_range("x", named)))
        elif box := _BOX.fullmatch(part):
            boxes.append((int(box[1]), int(box[2]), int(box[3]), int(box[4])))
        elif circle := _CIRCLE.fullmatch(part):
            circles.append((float(circle[1]), float(circle[2]), float(circle[3])))
        else:
            forms = f"{_NAMED_FORMS}, nor R0:R1,C0:C1 or circle:ROW,COLUMN,RADIUS, {_FILE_FORMS}"
            raise ValueError(f"{text!r:.80} is not of the form {forms}")
    if len(set(slices)) > 1:
        raise ValueError("each part of a region needs the same z")
    return _union(boxes, circles), slices[0]


def _named_values(part: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for item in re.split("[,;]", part.lower()):
        key, _, value = item.partition("=")
        if key not in ("x", "y", "z", "r"):
            raise ValueError(f"{item!r:.40} does not start with x=, y=, z= or r=; write {_NAMED_FORMS}")
        if key in values:
            raise ValueError(f"{key} is given twice; join several boxes or circles with +")
        values[key] = value
    for key in "xy":
        if key not in values:
            raise ValueError(f"{key} is missing; write {_NAMED_FORMS}")
    return values


def _range(key: str, values: dict[str, str]) -> tuple[int, int]:
    found = _RANGE.fullmatch(values[key])
    if found is None:
        remedy = f"write {key}=FIRST:STOP" + ("" if key == "z" else ", or add r= for a circle")
        raise ValueError(f"{key}={values[key]:.40} is no range of whole numbers; {remedy}")
    return int(found[1]), int(found[2])


def _number(key: str, values: dict[str, str]) -> float:
    if not re.fullmatch(_NUMBER, values[key]):
        raise ValueError(f"{key}={values[key]:.40} is no number from 0 up; a circle is as in x=60,y=80,r=10")
    return float(values[key])


def _union(boxes: list[Box], circles: list[Circle]) -> dict[str, Any]:
    """A Region's fields."""
    if len(boxes) == 1 and not circles:
        return {"rows": boxes[0][:2], "columns": boxes[0][2:]}
    bounds = list(boxes)
    for row, column, radius in circles:
        rows = math.ceil(row - radius), math.floor(row + radius) + 1
        columns = math.ceil(column - radius), math.floor(column + radius) + 1
        bounds.append((*rows, *columns))
    tops, bottoms, lefts, rights = zip(*bounds, strict=True)
    return {
        "rows": (min(tops), max(bottoms)),
        "columns": (min(lefts), max(rights)),
        "boxes": boxes,
        "circles": circles,
    }
