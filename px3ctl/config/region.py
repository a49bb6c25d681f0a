"""Regions of an image, and their one-line text form."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationInfo, model_validator

from px3ctl.config.region_files import is_region_file, read_region_file
from px3ctl.config.schema import Number, Positive, Section, Whole, resolve
from px3ctl.errors import InputError

Box = tuple[int, int, int, int]
"""First row, the row after the last, and the same for columns."""
Circle = tuple[float, float, float]
"""The centre's row and column, and the radius."""

_NUMBER = r"(\d{1,9}(?:\.\d{0,9})?)"
_BOX = re.compile(r"(\d{1,9}):(\d{1,9})[,;](\d{1,9}):(\d{1,9})")
_CIRCLE = re.compile(rf"circle:{_NUMBER}[,;]{_NUMBER}[,;]{_NUMBER}", re.IGNORECASE)
_FORMS = "R0:R1,C0:C1 or circle:ROW,COLUMN,RADIUS, nor the name of a mask image or an ImageJ ROI file"


class Region(Section):
    """A rectangle of pixels, or the union of boxes and circles within it.

    As in NumPy, the first row and column count and the last do not. A pixel's centre has whole coordinates.
    """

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
        if not isinstance(data, str):
            return data
        if not is_region_file(data):
            return _from_text(data)
        try:
            boxes, mask_shape = read_region_file(resolve(data.strip(), info))
        except InputError as error:
            raise ValueError(str(error)) from None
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
        """The text form, shortened where it has many parts."""
        parts = str(self).split("+")
        if len(parts) <= 2:
            return str(self)
        return "{} parts within {}:{},{}:{}".format(len(parts), *self.rows, *self.columns)

    def __str__(self) -> str:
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


def _from_text(text: str) -> dict[str, Any]:
    boxes: list[Box] = []
    circles: list[Circle] = []
    for part in re.sub(r"\s", "", text).split("+"):
        if box := _BOX.fullmatch(part):
            boxes.append((int(box[1]), int(box[2]), int(box[3]), int(box[4])))
        elif circle := _CIRCLE.fullmatch(part):
            circles.append((float(circle[1]), float(circle[2]), float(circle[3])))
        else:
            raise ValueError(f"{text!r:.80} is not of the form {_FORMS}")
    return _union(boxes, circles)


def _union(boxes: list[Box], circles: list[Circle]) -> dict[str, Any]:
    """A Region's fields."""
    if len(boxes) == 1 and not circles:
        return {"rows": boxes[0][:2], "columns": boxes[0][2:]}
    bounds = boxes + [
        (
            math.ceil(row - radius),
            math.floor(row + radius) + 1,
            math.ceil(column - radius),
            math.floor(column + radius) + 1,
        )
        for row, column, radius in circles
    ]
    tops, bottoms, lefts, rights = zip(*bounds, strict=True)
    return {
        "rows": (min(tops), max(bottoms)),
        "columns": (min(lefts), max(rights)),
        "boxes": boxes,
        "circles": circles,
    }
