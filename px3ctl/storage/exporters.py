"""Writing 32-bit TIFF images, stacks and volumes that say what they hold."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from px3ctl.storage.output import whole_file

CLASSIC_TIFF_BYTES = 2**32 - 2**20
"""As far as the 32-bit offsets of a classic TIFF reach, less room for its header."""
DIMENSIONLESS = "dimensionless"

_PAGE_HEADER_BYTES = 256
_DTYPE = np.dtype("<f4")

Facts = Mapping[str, str | float | bool]
Oversize = Literal["bigtiff", "imagej"]


class TiffStack:
    """The images of a TIFF that is being written. They may come in any order."""

    def __init__(self, file: BinaryIO, offset: int, shape: tuple[int, ...]) -> None:
        self._file = file
        self._offset = offset
        self._image_shape = shape[-2:]
        self._is_written = np.zeros(shape[0] if len(shape) == 3 else 1, bool)

    def write(self, first: int, images: ArrayLike) -> None:
        """Store one image (row, column) or a slab (image, row, column), from image number `first` on."""
        slab = np.ascontiguousarray(images, _DTYPE)
        if slab.ndim == 2:
            slab = slab[None]
        if slab.shape[1:] != self._image_shape or not 0 <= first <= self._is_written.size - len(slab):
            raise ValueError(f"a slab of shape {slab.shape} does not fit the stack at image {first}")
        self._file.seek(self._offset + first * slab[0].nbytes)
        self._file.write(slab.data)
        self._is_written[first : first + len(slab)] = True

    @property
    def missing(self) -> int:
        """The number of images still to come."""
        return int(np.count_nonzero(~self._is_written))


@contextmanager
def tiff_stack(
    path: Path,
    shape: tuple[int, ...],
    pixel_um: float | None,
    quantity: str,
    *,
    unit: str = DIMENSIONLESS,
    facts: Facts | None = None,
    spacing_um: float | None = None,
    oversize: Oversize = "bigtiff",
) -> Iterator[TiffStack]:
    """A TIFF with ImageJ's metadata, to be filled slab by slab. It gets its name only once it is whole.

    Args:
        path: The file.
        shape: (row, column), or (image, row, column).
        pixel_um: The pixel size, if it is known.
        quantity: What the values are, in words.
        unit: Their unit. ImageJ shows it beside each value.
        facts: Settings and geometry, by keys in lower case that end in their unit.
        spacing_um: The distance between the slices of a volume.
        oversize: The layout past 4 GB, where none suits every program. `"bigtiff"` has a page for each
            image, but ImageJ needs Bio-Formats to open it. `"imagej"` is ImageJ's own: it, napari and
            tifffile open all of it, but programs that count pages see only the first image.

    Raises:
        StorageError: The file cannot be written.
    """
    described = {"quantity": quantity, "vunit": unit, **(facts or {})}
    metadata: dict[str, Any] = {key: _escaped(value) for key, value in described.items()}
    metadata["axes"] = "ZYX"[-len(shape) :]
    metadata["Info"] = "".join(f"{key} = {value}\n" for key, value in described.items())
    if pixel_um:
        metadata["unit"] = "um"
    if spacing_um:
        metadata["spacing"] = spacing_um
    with whole_file(path) as partial:
        offset = _reserve(partial, shape, pixel_um, metadata, oversize)
        with partial.open("r+b") as file:
            stack = TiffStack(file, offset, shape)
            yield stack
        if stack.missing:
            raise ValueError(f"{path}: {stack.missing} of its images were never written")


def write_tiff(
    path: Path,
    images: Iterable[ArrayLike],
    shape: tuple[int, ...],
    pixel_um: float | None,
    quantity: str,
    *,
    unit: str = DIMENSIONLESS,
    facts: Facts | None = None,
) -> None:
    """Write an image, or a stack one image at a time. The arguments are those of `tiff_stack`."""
    with tiff_stack(path, shape, pixel_um, quantity, unit=unit, facts=facts) as stack:
        for index, image in enumerate(images):
            stack.write(index, image)


def _reserve(
    path: Path, shape: tuple[int, ...], pixel_um: float | None, metadata: dict[str, Any], oversize: Oversize
) -> int:
    """Write everything but the pixels, and return the offset at which they start."""
    pages = shape[0] if len(shape) == 3 else 1
    size = pages * (shape[-2] * shape[-1] * _DTYPE.itemsize + _PAGE_HEADER_BYTES)
    is_oversize = size > CLASSIC_TIFF_BYTES
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF ImageJ")
        reserved = tifffile.imwrite(
            path,
            shape=shape,
            dtype=_DTYPE,
            byteorder="<",
            imagej=True,
            bigtiff=is_oversize and oversize == "bigtiff",
            truncate=is_oversize and oversize == "imagej",
            resolution=(1 / pixel_um, 1 / pixel_um) if pixel_um else None,
            metadata=metadata,
            returnoffset=True,
        )
    assert reserved is not None
    return int(reserved[0])


def _escaped(value: str | float | bool) -> str:
    """A TIFF description is ASCII, and ImageJ reads it as Java properties, with their escapes."""

    def escape(match: re.Match[str]) -> str:
        units = match[0].encode("utf-16-be").hex(" ", 2).split()
        return "".join(f"\\u{unit}" for unit in units)

    if isinstance(value, bool):
        return str(value).lower()
    return re.sub(r"[^ -~]|\\", escape, str(value))
