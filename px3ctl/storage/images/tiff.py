"""TIFF images and stacks, with ImageJ's calibration of their values."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from px3ctl.errors import InputError
from px3ctl.storage.images.stack import Index, Stack, StoredImage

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
