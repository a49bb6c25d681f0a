"""Reading other programs' images: TIFF, areaDetector HDF5 and raw frames."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import InputError
from px3ctl.storage import layout
from px3ctl.storage.hdf5 import open_hdf5

log = logging.getLogger(__name__)

MAX_PIXELS = 2**26
MAX_IMAGES = 200_000

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HDF5_MARK = b"\x89HDF"
_AREADETECTOR_PATHS = ("entry/data/data", "entry/instrument/detector/data")

StoredImage = NDArray[Any]


@dataclass(frozen=True)
class RawFormat:
    """Little-endian 16-bit counts, `shape` being (lines, values per line)."""

    shape: tuple[int, int] = pixirad.RAW_SHAPE
    header_bytes: int | None = None
    """Before each image. None tries 0 and the vendor's 24 against the size of the file."""


def read_images(paths: Sequence[Path], raw: RawFormat, *, two_colour: bool) -> Iterator[StoredImage]:
    """Each 2-D image of these files in turn. Those in the detector's own order, 1024 × 402, are transposed.

    Without `two_colour`, a file that is laid out as pairs of bins is refused.
    """
    shape, count = None, 0
    for path in paths:
        for image in _read(path, raw, two_colour):
            image = image.T if image.shape == pixirad.RAW_SHAPE else image
            shape, count = shape or image.shape, count + 1
            if image.shape != shape:
                raise InputError(
                    f"{path}: has images of {image.shape} pixels, but those before it have {shape}"
                )
            if count > MAX_IMAGES:
                raise InputError(f"{path}: more than the limit of {MAX_IMAGES} images")
            yield image


def _read(path: Path, raw: RawFormat, two_colour: bool) -> Iterator[StoredImage]:
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if mark in _TIFF_MARKS:
        return _tiff(path, two_colour)
    if mark == _HDF5_MARK:
        return _hdf5(path, two_colour)
    if path.suffix.lower() in (".tif", ".tiff", ".h5", ".hdf5", ".hdf", ".nxs", ".png", ".jpg", ".jpeg"):
        raise InputError(
            f"{path}: its content is neither TIFF nor HDF5; it is empty, damaged or of another format"
        )
    return _raw(path, raw)


def _check(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], two_colour: bool) -> None:
    if dtype.kind not in "uif" or not 2 <= len(shape) <= 4 or not all(shape) or min(shape[-2:]) < 2:
        raise InputError(f"{path}: holds {dtype} data of shape {shape}, not images")
    if math.prod(shape[-2:]) > MAX_PIXELS or math.prod(shape[:-2]) > MAX_IMAGES:
        raise InputError(
            f"{path}: shape {shape} exceeds the limit of {MAX_IMAGES} images of {MAX_PIXELS} pixels"
        )
    if len(shape) == 4 and shape[1] != (2 if two_colour else 1):
        remedy = "give it with --frames or --flats" if shape[1] == 2 else "one or two are needed"
        raise InputError(f"{path}: has {shape[1]} bins in each frame; {remedy}")


def _tiff(path: Path, two_colour: bool) -> Iterator[StoredImage]:
    import tifffile

    damage: list[str] = []

    def notice(record: logging.LogRecord) -> bool:
        # tifffile logs a broken page chain and carries on with fewer pages.
        if record.levelno >= logging.ERROR or re.search("invalid page offset|corrupt", record.getMessage()):
            damage.append(record.getMessage())
        return False

    tifffile.logger().addFilter(notice)
    try:
        with tifffile.TiffFile(path) as file:
            all_series = file.series
            if damage or not all_series:
                raise ValueError(damage[0] if damage else "it has no pages")
            for series in all_series:
                if series.axes.endswith("S") or series.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE:
                    raise InputError(f"{path}: is a colour picture, not counts or attenuation")
                shape, channel = list(series.shape), series.axes.find("C")
                if channel >= 0:  # the bins, wherever the file has them, go next to the image
                    bins = shape.pop(channel)
                    shape = [math.prod(shape[:-2]), bins, *shape[-2:]]
                _check(path, tuple(shape), series.dtype, two_colour)
                stack = series.asarray(out="memmap" if series.nbytes > 2**28 else None)
                stack = np.moveaxis(stack, channel, -3) if channel >= 0 else stack
                yield from (stack[index] for index in np.ndindex(stack.shape[:-2]))
    except InputError:
        raise
    except Exception as error:  # tifffile and its codecs raise many kinds
        raise InputError(f"{path}: damaged or unsupported TIFF: {error}") from None
    finally:
        tifffile.logger().removeFilter(notice)


def _hdf5(path: Path, two_colour: bool) -> Iterator[StoredImage]:
    with open_hdf5(path) as file:
        if file.attrs.get("format") == layout.FORMAT:
            raise InputError(f"{path}: is a px3ctl run file; give it as the argument of `analyze`")
        data = next((file[name] for name in _AREADETECTOR_PATHS if name in file), None)
        if data is None or not hasattr(data, "dtype"):
            raise InputError(f"{path}: has no dataset {' or '.join(_AREADETECTOR_PATHS)}")
        _check(path, data.shape or (), data.dtype, two_colour)
        for index in np.ndindex(data.shape[:-2]):
            yield data[index]


def _raw(path: Path, raw: RawFormat) -> Iterator[StoredImage]:
    size, pixels = path.stat().st_size, math.prod(raw.shape)
    headers = (0, pixirad.RAW_HEADER_BYTES) if raw.header_bytes is None else (raw.header_bytes,)
    # (bytes before the first image, bytes before each later one)
    layouts = [(header, each) for header in headers for each in dict.fromkeys((header, 0))]
    fitting = [(h, each) for h, each in layouts if size > h and (size - h + each) % (2 * pixels + each) == 0]
    if not fitting:
        raise InputError(
            f"{path}: {size} bytes is no whole number of raw {raw.shape[0]} "
            f"× {raw.shape[1]} 16-bit images with a "
            f"header of {' or '.join(map(str, headers))} bytes; set --raw-shape and --raw-header"
        )
    if len({header for header, _ in fitting}) > 1:
        raise InputError(f"{path}: its size fits raw images with and without a header; set --raw-header")
    header, each = fitting[0]
    count = (size - header + each) // (2 * pixels + each)
    _check(path, (count, *raw.shape), np.dtype("<u2"), True)
    for index in range(count):
        yield np.fromfile(path, "<u2", pixels, offset=header + index * (2 * pixels + each)).reshape(raw.shape)


def mean_attenuation(
    low: Sequence[Path], high: Sequence[Path], both: Sequence[Path], raw: RawFormat
) -> NDArray[np.float32]:
    total, count = np.zeros(1), 0
    for frame in read_frames(low, high, both, raw):
        total, count = total + frame, count + 1
    if count > 1:
        log.warning("%d images of each bin were averaged", count)
    return (total / count).astype(np.float32)


def read_frames(
    low: Sequence[Path], high: Sequence[Path], both: Sequence[Path], raw: RawFormat
) -> Iterator[StoredImage]:
    """Frames (bin, row, column) from one set of files per bin, or from files that alternate the bins."""
    names = ", ".join(map(str, [*both[:1], *low[:1], *high[:1]]))
    first = read_images(both or low, raw, two_colour=bool(both))
    second = first if both else read_images(high, raw, two_colour=False)
    while True:
        a, b = next(first, None), next(second, None)
        if a is None and b is None:
            return
        if a is None or b is None:
            raise InputError(f"{names}: the two bins do not have the same number of images")
        if a.shape != b.shape:
            raise InputError(f"{names}: the bins differ in size, {a.shape} against {b.shape}")
        yield np.stack([a, b])
