"""TIFF with ImageJ's metadata: writing 32-bit images that say what they hold, and reading any stack."""

from __future__ import annotations

import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from px3ctl.errors import InputError
from px3ctl.storage.image_stack import Index, Stack, StoredImage
from px3ctl.storage.output import whole_file

CLASSIC_TIFF_BYTES = 2**32 - 2**20
"""As far as the 32-bit offsets of a classic TIFF reach, less room for its header."""
DIMENSIONLESS = "dimensionless"

_PAGE_HEADER_BYTES = 256
_DTYPE = np.dtype("<f4")

Metadata = Mapping[str, str | float | bool]
Oversize = Literal["bigtiff", "imagej"]
_BROKEN_CHAIN = re.compile(r"invalid (page )?offset|corrupted tag list|invalid circular|suspicious number")
_SIGNED_OFFSET = 32768

# ImageJ's calibration functions, by their number `cf`, of the stored value x and the coefficients c.
_CALIBRATIONS: dict[int, Callable[[Any, list[float]], Any]] = {
    0: lambda x, c: c[0] + c[1] * x,
    1: lambda x, c: np.polynomial.polynomial.polyval(x, c),
    2: lambda x, c: np.polynomial.polynomial.polyval(x, c),
    3: lambda x, c: np.polynomial.polynomial.polyval(x, c),
    4: lambda x, c: c[0] * np.exp(c[1] * x),
    5: lambda x, c: c[0] * x ** c[1],
    6: lambda x, c: c[0] * np.log(c[1] * x),
    7: lambda x, c: c[3] + (c[0] - c[3]) / (1 + (x / c[2]) ** c[1]),
    8: lambda x, c: np.where(x > c[0], c[1] * (x - c[0]) ** c[2] * np.exp((c[0] - x) / c[3]), 0),
    9: lambda x, c: c[0] + c[1] * np.log(x - c[2]),
    10: lambda x, c: np.where((c[0] <= x) & (x < c[3]), c[2] * ((x - c[0]) / (c[3] - x)) ** (1 / c[1]), 0),
    11: lambda x, c: c[0] * np.exp(-c[1] * x) + c[2],
    12: lambda x, c: c[0] + (c[1] - c[0]) * np.exp(-((x - c[2]) ** 2) / (2 * c[3] ** 2)),
    13: lambda x, c: c[0] * (1 - np.exp(-c[1] * x)) + c[2],
}
_NO_CALIBRATION = 20


class TiffStack:
    """The images of a TIFF that is being written. They may come in any order."""

    def __init__(self, file: BinaryIO, offset: int, shape: tuple[int, ...]) -> None:
        self._file = file
        self._offset = offset
        self._image_shape = shape[-2:]
        self.is_written = np.zeros(shape[0] if len(shape) == 3 else 1, bool)

    def write(self, first: int, images: ArrayLike) -> None:
        """Store one image (row, column) or a slab (image, row, column), from image number `first` on."""
        slab = np.ascontiguousarray(images, _DTYPE)
        if slab.ndim == 2:
            slab = slab[None]
        if slab.shape[1:] != self._image_shape or not 0 <= first <= self.is_written.size - len(slab):
            raise ValueError(f"a slab of shape {slab.shape} does not fit the stack at image {first}")
        self._file.seek(self._offset + first * slab[0].nbytes)
        self._file.write(slab.data)
        self.is_written[first : first + len(slab)] = True


@contextmanager
def tiff_stack(
    path: Path,
    shape: tuple[int, ...],
    pixel_um: float | None,
    quantity: str,
    *,
    unit: str = DIMENSIONLESS,
    facts: Metadata | None = None,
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
        if missing := np.count_nonzero(~stack.is_written):
            raise ValueError(f"{path}: {missing} of its images were never written")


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


@contextmanager
def open_tiff(path: Path) -> Iterator[list[Stack]]:
    """The stacks of a TIFF, without its thumbnails. Raises InputError, also when an image is read."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with _faults(path):
        file = tifffile.TiffFile(path)
    with file:
        with _faults(path):
            all_series = [series for series in file.series if not series.keyframe.is_reduced] or file.series
            if not all_series or _lacks_images(file):
                raise EOFError
            stacks = [_stack(file, series, path) for series in all_series]
        yield stacks


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    """tifffile raises many kinds of error, and only logs a broken chain of pages. Odd tags do no harm."""
    messages: list[str] = []

    def notice(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    damaged = InputError(f"{path}: damaged or cut short; not all images of this TIFF can be read")
    tifffile.logger().addFilter(notice)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged from error
    finally:
        tifffile.logger().removeFilter(notice)
    if any(_BROKEN_CHAIN.search(message) and "TiffPages" in message for message in messages):
        raise damaged


def _lacks_images(file: tifffile.TiffFile) -> bool:
    """Whether ImageJ announces more images than there are, and part of another follows the last.

    Without that rest, some program has only copied the description of a stack to one of its images.
    """
    found = sum(series.size // series.keyframe.size for series in file.series)
    if (file.imagej_metadata or {}).get("images", 0) <= found:
        return False
    image_bytes = file.series[0].keyframe.nbytes
    return bool(file.filehandle.size > (found + 0.5) * image_bytes + 4096)


def _stack(file: tifffile.TiffFile, series: tifffile.TiffPageSeries, path: Path) -> Stack:
    page = series.keyframe
    metadata = file.imagej_metadata or {}
    # ImageJ stores a look-up table as a palette, and leaves the values as they are.
    has_palette = page.photometric == tifffile.PHOTOMETRIC.PALETTE and (
        "8bitcolor" in metadata or not metadata
    )
    shape = tuple(series.shape)
    if len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    elif series.axes.endswith("S") or has_palette:
        raise InputError(f"{path}: is a colour picture, not counts or attenuation")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise InputError(f"{path}: its compression ({name}) cannot be decoded; save it without compression")
    calibrate = _calibration(metadata, series.dtype, path)

    @cache
    def whole() -> StoredImage:
        return series.asarray().reshape(-1, *shape[-2:])

    def read(index: Index) -> StoredImage:
        number = int(np.ravel_multi_index(index, shape[:-2])) if index else 0
        with _faults(path):
            image = _read_image(file, series, number, shape[-2:])
            image = whole()[number] if image is None else image
        return calibrate(image)

    channel = series.axes.find("C")
    return Stack(str(path), shape, series.dtype, read, channel if 0 <= channel < len(shape) - 2 else None)


def _read_image(
    file: tifffile.TiffFile, series: tifffile.TiffPageSeries, number: int, shape: tuple[int, ...]
) -> StoredImage | None:
    """One image, in constant memory; None if the pages hold several each."""
    pixels = math.prod(shape)
    if series.dataoffset is not None:
        file.filehandle.seek(series.dataoffset + number * pixels * series.dtype.itemsize)
        return file.filehandle.read_array(file.byteorder + series.dtype.char, pixels).reshape(shape)
    if series.keyframe.size != pixels:
        return None
    page = series[number]
    return np.zeros(shape, series.dtype) if page is None else page.asarray().reshape(shape)


def _calibration(
    metadata: dict[str, Any], dtype: np.dtype[Any], path: Path
) -> Callable[[StoredImage], StoredImage]:
    """ImageJ calibrates 8-bit and 16-bit images only. It holds a signed value as that plus 32768."""
    function = metadata.get("cf", _NO_CALIBRATION)
    if function == _NO_CALIBRATION or dtype.kind == "f" or dtype.itemsize > 2:
        return lambda image: image
    coefficients = [metadata[f"c{index}"] for index in range(5) if f"c{index}" in metadata]
    try:
        with np.errstate(all="ignore"):
            table = np.asarray(_CALIBRATIONS[function](np.arange(65536.0), coefficients), np.float32)
    except (KeyError, TypeError, ValueError, IndexError, ZeroDivisionError):
        raise InputError(
            f"{path}: has an ImageJ calibration (cf={function}) that px3ctl cannot apply; "
            "convert it to 32-bit in ImageJ"
        ) from None
    if metadata.get("zeroclip") is True:
        table = np.maximum(table, 0)
    offset = _SIGNED_OFFSET if dtype.kind == "i" and dtype.itemsize == 2 else 0
    return lambda image: table[image.astype(np.intp) + offset]
