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
_BEYOND_NEIGHBOURS = 4.5  # past the second most extreme of eight, itself 0.85 sigma out
_MAX_TRANSMISSION = 1.5
_ROW_STEPS = np.array([-1, -1, -1, 0, 0, 1, 1, 1])[:, None]
_COLUMN_STEPS = np.array([-1, 0, 1, -1, 1, -1, 0, 1])[:, None]


def stabilised(counts: NDArray[np.uint16] | Image) -> Image:
    values = np.add(counts, np.float32(0.375), dtype=np.float32)
    np.sqrt(values, out=values)
    values *= 2
    return values


def dispersion(differences: Image) -> Image:
    """Per bin, how much wider than Poisson's the differences of two stabilised counts are; at least 1."""
    values = np.abs(differences).reshape(len(differences), -1)
    stride = values.shape[1] // 5000 | 1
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
        self._flat = None if flat is None else np.nan_to_num(flat)
        self._root = np.ones(shape, np.float32) if self._flat is None else np.sqrt(self._flat)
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
        jumps = np.abs(steps, out=steps) > _BEYOND_NEIGHBOURS * spread
        suspect = np.zeros(frame.shape, dtype=bool)
        suspect[:, 1:] = jumps
        suspect[:, :-1] |= jumps
        candidates = np.flatnonzero(suspect)
        around = neighbours(candidates, frame.shape)
        margin = (
            _BEYOND_NEIGHBOURS * spread.ravel()[candidates // frame[0].size] * self._inverse.take(candidates)
        )
        own, found = level.take(candidates), []
        # Errors side by side vouch for each other until the worst has been replaced.
        for _ in range(3):
            lowest, highest = _second_extremes(level.take(around))
            bad = ((own > highest + margin) | (own < lowest - margin)) & (margin > 0)
            found.append(candidates[bad])
            level.put(found[-1], np.where(own > highest, lowest, highest)[bad])
            suspect[:] = False
            suspect.put(found[-1], True)
            again = ~bad & suspect.take(around).any(axis=0)
            candidates, own, margin, around = candidates[again], own[again], margin[again], around[:, again]
        return np.concatenate(found)

    def impossible(self, frame: Counts) -> Indices:
        """Counts far above the open beam's."""
        if self._flat is None:
            return np.empty(0, np.intp)
        ceiling = 2 * (np.sqrt(_MAX_TRANSMISSION, dtype=np.float32) * self._root + SIGMAS)
        return np.flatnonzero((stabilised(frame) > ceiling) & (self._root > 0))

    def in_pair(self, first: Counts, second: Counts, spread: Image) -> list[Indices]:
        """The corrupted counts of each of two frames. Only counts on which they disagree are suspect."""
        frames = first, second
        levels = [stabilised(frame) for frame in frames]
        disputed = np.flatnonzero(np.abs(levels[0] - levels[1]) > SIGMAS * np.sqrt(2) * 0.9 * spread)
        around = neighbours(disputed, first.shape)
        scaled = [level * self._inverse for level in levels]
        expected = np.median(np.concatenate([level.take(around) for level in scaled]), axis=0)
        first_is_worse = np.abs(scaled[0].take(disputed) - expected) > np.abs(
            scaled[1].take(disputed) - expected
        )
        return [
            np.union1d(disputed[worse | np.isin(disputed, self.outliers(frame))], self.impossible(frame))
            for frame, worse in zip(frames, (first_is_worse, ~first_is_worse), strict=True)
        ]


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
