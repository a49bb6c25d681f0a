"""Reading a short test exposure."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

_TILES = 4, 16
_MIN_TILE_COUNTS = 400


def brightest_level(counts: NDArray[np.uint16], share: float) -> float:
    """Counts per pixel in the brightest area of the fuller bin, in an exposure 1 / `share` times as long."""
    levels = []
    for image in counts:
        # Counter errors and hot pixels would swamp the mean of so short an exposure.
        usable = image <= 3 * np.percentile(image[::2, ::2], 90) + 10
        values = np.where(usable, image, 0)
        starts = [
            np.unique(np.arange(tiles) * size // tiles)
            for tiles, size in zip(_TILES, image.shape, strict=True)
        ]
        total, pixels = (
            np.add.reduceat(np.add.reduceat(array, starts[0], axis=0, dtype=float), starts[1], axis=1)
            for array in (values, usable)
        )
        if total.max() < _MIN_TILE_COUNTS:  # too few to tell one area from another
            total, pixels = total.sum(), pixels.sum()
        levels.append(np.max(total / np.maximum(pixels, 1)))
    return float(max(levels)) / share


def would_wrap(counts: NDArray[np.uint16], share: float, max_count: int) -> NDArray[np.bool_]:
    """Single high-gain pixels that the test exposure shows to be at risk in the full one."""
    expected = max_count * share
    if expected < _MIN_TILE_COUNTS:  # too short to judge one pixel by
        return np.zeros(counts.shape[1:], dtype=bool)
    return np.asarray((counts > expected - 2 * np.sqrt(expected)).any(axis=0))
