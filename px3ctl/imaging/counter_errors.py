"""Finding corrupted counts in one or two frames.

Counts are compared as 2√(n + 3/8), whose Poisson noise is 1 at any count level.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.uint16]
Image = NDArray[np.float32]
Indices = NDArray[np.intp]

SIGMAS = 6.0
"""The least difference that counts as an error. Poisson noise reaches it about once in 10⁷."""
BEYOND_NEIGHBOURS = 4.5  # past the second most extreme of eight, itself 0.85 sigma out
ROUNDS = 3
SAMPLE_SIZE = 5000
_ROW_STEPS = np.array([-1, -1, -1, 0, 0, 1, 1, 1])[:, None]
_COLUMN_STEPS = np.array([-1, 0, 1, -1, 1, -1, 0, 1])[:, None]


def stabilised(counts: NDArray[np.uint16] | Image) -> Image:
    values = np.add(counts, np.float32(0.375), dtype=np.float32)
    np.sqrt(values, out=values)
    values *= 2
    return values


def dispersion(differences: Image, *, thinned: bool = False) -> Image:
    """Per bin, how much wider than Poisson's the differences of two stabilised counts are; at least 1.

    About `SAMPLE_SIZE` of each bin's are used, or all if they are `thinned` already.
    """
    values = np.abs(differences).reshape(len(differences), -1)
    stride = 1 if thinned else values.shape[1] // SAMPLE_SIZE | 1
    spread = np.percentile(values[:, ::stride], 90, axis=1) / (1.645 * np.sqrt(2))
    return np.asarray(np.maximum(spread, 1), dtype=np.float32)[:, None, None]


def noise_ceiling(values: Image) -> float:
    """A level that noise alone passes in about one of 10⁵ values, even with an exponential tail."""
    if not values.size:
        return np.inf
    median, upper = np.percentile(values[:: values.size // 20_000 | 1], [50, 90])
    return float(upper + 7 * (upper - median) + 3)


class NeighbourTest:
    """Compares counts with their eight neighbours', after dividing out the gains that a flat shows."""

    def __init__(self, shape: tuple[int, ...], flat: Image | None = None) -> None:
        self._root = np.ones(shape, np.float32) if flat is None else np.sqrt(np.nan_to_num(flat))
        self._inverse = np.divide(1, self._root, out=np.zeros(shape, np.float32), where=self._root > 0)

    def outliers(self, frame: Counts) -> Indices:
        """Flat indices of the counts that lie far outside their neighbours.

        Two similar neighbours vouch for a pixel, so edges and thin lines are left alone.
        """
        if min(frame.shape[1:]) < 3:
            return np.empty(0, np.intp)
        level = stabilised(frame)
        level *= self._inverse
        # A cheap pass first: only a pixel that differs from the one above or below can be an outlier.
        steps = level[:, 1:] - level[:, :-1]
        steps *= self._root[:, 1:]
        spread = dispersion(steps[:, :: max(steps.shape[1] // 16, 1)])
        jumps = np.abs(steps, out=steps) > BEYOND_NEIGHBOURS * spread
        suspect = np.zeros(frame.shape, dtype=bool)
        suspect[:, 1:] = jumps
        suspect[:, :-1] |= jumps
        candidates = np.flatnonzero(suspect)
        limits = BEYOND_NEIGHBOURS * spread.ravel()
        margin = limits[candidates // frame[0].size] * self._inverse.take(candidates)
        return far_from_neighbours(level, candidates, margin)


def far_from_neighbours(level: Image, candidates: Indices, margin: Image) -> Indices:
    """The candidates that pass their second most extreme neighbour by their margin. Changes `level`."""
    around = neighbours(candidates, level.shape)
    own = level.take(candidates)
    is_found = np.zeros(level.shape, bool)
    found = []
    # Errors side by side vouch for each other until the worst has been replaced.
    for _ in range(ROUNDS):
        lowest, highest = _second_extremes(level.take(around))
        bad = ((own > highest + margin) | (own < lowest - margin)) & (margin > 0)
        found.append(candidates[bad])
        level.put(found[-1], np.where(own > highest, lowest, highest)[bad])
        is_found.put(found[-1], True)
        again = ~bad & is_found.take(around).any(axis=0)
        is_found.put(found[-1], False)
        candidates = candidates[again]
        own = own[again]
        margin = margin[again]
        around = around[:, again]
    return np.concatenate(found)


def neighbours(indices: Indices, shape: tuple[int, ...]) -> Indices:
    """Flat indices (8, n) of each pixel's neighbours, mirrored at the border."""
    _, rows, columns = shape
    around: Indices = indices + (_ROW_STEPS * columns + _COLUMN_STEPS)
    line, column = np.divmod(indices, columns)
    row = line % rows
    edge = np.flatnonzero((row == 0) | (row == rows - 1) | (column == 0) | (column == columns - 1))
    new_row, new_column = (
        np.maximum(size - 1 - np.abs(size - 1 - np.abs(position[edge] + steps)), 0)
        for position, steps, size in ((row, _ROW_STEPS, rows), (column, _COLUMN_STEPS, columns))
    )
    around[:, edge] = (line[edge] - row[edge] + new_row) * columns + new_column
    return around


def _second_extremes(values: Image) -> tuple[Image, Image]:
    """The second lowest and second highest along the first axis."""
    low, high = np.minimum(values[0], values[1]), np.maximum(values[0], values[1])
    second_low, second_high = high, low
    for value in values[2:]:
        second_low = np.minimum(second_low, np.maximum(low, value))
        second_high = np.maximum(second_high, np.minimum(high, value))
        low, high = np.minimum(low, value), np.maximum(high, value)
    return second_low, second_high
