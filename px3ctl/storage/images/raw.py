"""Raw frames: little-endian 16-bit counts, as the detector's own program saves them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from px3ctl import pixirad
from px3ctl.errors import InputError
from px3ctl.storage.images.stack import Index, Stack, StoredImage

_DTYPE = np.dtype("<u2")


@dataclass(frozen=True)
class RawFormat:
    shape: tuple[int, int] = pixirad.RAW_SHAPE
    """Lines, and values in a line."""
    header_bytes: int | None = None
    """Before each image. None tries 0 and the vendor's 24 against the size of the file."""


def raw_stack(path: Path, raw: RawFormat) -> Stack:
    """Raises InputError unless exactly one layout fits the size of the file."""
    size = path.stat().st_size
    pixels = math.prod(raw.shape)
    image_bytes = pixels * _DTYPE.itemsize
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
        return np.fromfile(path, _DTYPE, pixels, offset=first + index[0] * stride).reshape(raw.shape)

    return Stack(str(path), ((size - first + later) // stride, *raw.shape), _DTYPE, read)
