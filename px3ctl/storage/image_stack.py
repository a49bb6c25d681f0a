"""A stack of images that are read one at a time, as every reader returns it, and the reader of raw files."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import InputError

MAX_PIXELS = 2**24
MAX_IMAGES = 200_000

StoredImage = NDArray[Any]
Index = tuple[int, ...]
_RAW_DTYPE = np.dtype("<u2")


@dataclass(frozen=True)
class Stack:
    name: str
    """Of the file, for messages."""
    shape: tuple[int, ...]
    """Any number of leading axes, then rows and columns."""
    dtype: np.dtype[Any]
    read: Callable[[Index], StoredImage]
    """The image at an index of the leading axes; zeros if it was never written."""
    channel_axis: int | None = None
    """The axis that the file calls channels."""

    def __post_init__(self) -> None:
        if self.dtype.kind not in "uif" or len(self.shape) < 2 or min(self.shape[-2:]) < 2:
            kind = "numbers" if self.dtype.kind in "uif" else "values that are not plain numbers"
            raise InputError(f"{self.name}: holds {describe_shape(self.shape)} {kind}, not images")
        if not self.count:
            raise InputError(f"{self.name}: holds no images; none was ever written")
        if math.prod(self.shape[-2:]) > MAX_PIXELS:
            raise InputError(
                f"{self.name}: images of {describe_shape(self.shape[-2:])} pixels exceed the limit of "
                f"{MAX_PIXELS} pixels; crop or bin them"
            )
        if self.count > MAX_IMAGES:
            raise InputError(f"{self.name}: {self.count} images exceed the limit of {MAX_IMAGES}")

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-2])

    def images(self, *, two_colour: bool) -> Iterator[StoredImage]:
        """Each image in turn; with `two_colour`, the two bins of a frame follow each other."""
        leading = self.shape[:-2]
        if not two_colour:
            self._refuse_bins()
        axis = self._bin_axis() if two_colour else None
        if axis is None:
            yield from map(self.read, np.ndindex(leading))
            return
        for index in np.ndindex(leading[:axis] + leading[axis + 1 :]):
            for place in (0, 1):
                yield self.read((*index[:axis], place, *index[axis:]))

    def _long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape[:-2]) if size > 1]

    def _bin_axis(self) -> int | None:
        """None where the bins simply alternate. Many programs call a lone axis channels, whatever it is."""
        axes = self._long_axes()
        if len(axes) < 2:
            return None
        for axis in (self.channel_axis, axes[-1]):
            if axis is not None and self.shape[axis] == 2:
                return axis
        # Along an axis of even length the bins might alternate just as well.
        pairs = [axis for axis in axes if self.shape[axis] == 2]
        if len(pairs) == 1 and self.shape[axes[-1]] % 2:
            return pairs[0]
        raise InputError(
            f"{self.name}: it is unclear where the two bins are in its "
            f"{describe_shape(self.shape[:-2])} images; give each bin by itself, in HDF5 as FILE::PATH[:,0]"
        )

    def _refuse_bins(self) -> None:
        axes = self._long_axes()
        if not axes or len(self.shape) < 4:
            return
        if self.shape[axes[-1] if self.channel_axis is None else self.channel_axis] == 2 and axes != [0]:
            raise InputError(f"{self.name}: has 2 bins in each frame; give it with --frames or --flats")


def describe_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "1"


@dataclass(frozen=True)
class RawFormat:
    """Little-endian 16-bit counts, as the detector's own program saves them."""

    shape: tuple[int, int] = pixirad.RAW_SHAPE
    """Lines, and values in a line."""
    header_bytes: int | None = None
    """Before each image. None tries 0 and the vendor's 24 against the size of the file."""


def raw_stack(path: Path, raw: RawFormat) -> Stack:
    """Raises InputError unless exactly one layout fits the size of the file."""
    size = path.stat().st_size
    pixels = math.prod(raw.shape)
    image_bytes = pixels * _RAW_DTYPE.itemsize
    headers = (0, pixirad.RAW_HEADER_BYTES) if raw.header_bytes is None else (raw.header_bytes,)
    # The bytes before the first image, and before each later one.
    layouts = [(first, later) for first in headers for later in dict.fromkeys((first, 0))]
    fitting = [
        (first, later)
        for first, later in layouts
        if size > first and (size - first + later) % (image_bytes + later) == 0
    ]
    if not fitting:
        raise InputError(
            f"{path}: {size} bytes is no whole number of raw {raw.shape[0]} × {raw.shape[1]} 16-bit images "
            f"with a header of {' or '.join(map(str, headers))} bytes; set --raw-shape and --raw-header"
        )
    if len({first for first, _ in fitting}) > 1:
        raise InputError(f"{path}: its size fits raw images with and without a header; set --raw-header")
    first, later = fitting[0]
    stride = image_bytes + later

    def read(index: Index) -> StoredImage:
        return np.fromfile(path, _RAW_DTYPE, pixels, offset=first + index[0] * stride).reshape(raw.shape)

    return Stack(str(path), ((size - first + later) // stride, *raw.shape), _RAW_DTYPE, read)
