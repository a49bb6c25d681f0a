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
_MAX_TRANSMISSION = 1.5
_BLOCK = 2**15
"""Counts at a time, so that the intermediate arrays stay in the processor's cache."""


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


def errors_in_pair(first: Counts, second: Counts, flat: Image | None, spread: Image) -> list[Indices]:
    """Flat indices of the corrupted counts of each frame.

    Where the frames disagree, the count further from its neighbours is corrupted, and so is the other if it
    is an outlier too. So is any count far above the open beam's.

    Args:
        first: Counts (bin, row, column).
        second: The same again.
        flat: The open beam, which gives the pixels' gains.
        spread: For each bin, how much wider than Poisson's the noise is.
    """
    frames = first, second
    disputed = _disputed(first, second, spread)
    first_is_worse = _first_is_worse(first, second, flat, disputed)
    bright = _brighter_than_flat(first, second, flat)
    errors = []
    for frame, is_worse in zip(frames, (first_is_worse, ~first_is_worse), strict=True):
        found = [
            disputed[is_worse],
            _outliers(frame, flat, disputed[~is_worse]),
            _impossible(frame, flat, bright),
        ]
        errors.append(_distinct(np.concatenate(found)))
    return errors


def _disputed(first: Counts, second: Counts, spread: Image) -> Indices:
    # The factor 2 of stabilised counts goes into the limit.
    limits = (SIGMAS * np.sqrt(2) * 0.9 * spread).ravel() / 2
    is_disputed = np.empty((len(first), first[0].size), bool)
    for index, limit in enumerate(limits):
        # Single precision is twice as fast, and compares alike with the limit rounded down.
        single = np.float32(limit)
        single = np.nextafter(single, np.float32(0)) if single > limit else single
        for start in range(0, first[0].size, _BLOCK):
            block = slice(start, start + _BLOCK)
            difference = _roots(first[index].ravel()[block])
            difference -= _roots(second[index].ravel()[block])
            np.greater(np.abs(difference, out=difference), single, out=is_disputed[index, block])
    return np.flatnonzero(is_disputed)


def _roots(counts: Counts) -> Image:
    values = counts.astype(np.float32)
    values += np.float32(0.375)
    return np.sqrt(values, out=values)


def _brighter_than_flat(first: Counts, second: Counts, flat: Image | None) -> Indices:
    """All pixels at which either count may be impossible, and few others."""
    if flat is None:
        return np.empty(0, np.intp)
    is_bright = np.empty(first.size, bool)
    for start in range(0, first.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        larger = np.maximum(first.ravel()[block], second.ravel()[block]).astype(np.float32)
        larger -= np.float32(SIGMAS**2 - 1)
        np.greater(larger, flat.ravel()[block] * np.float32(_MAX_TRANSMISSION), out=is_bright[block])
    return np.flatnonzero(is_bright)


def _impossible(frame: Counts, flat: Image | None, at: Indices) -> Indices:
    root = _flat_root(flat, at)
    ceiling = 2 * (np.sqrt(_MAX_TRANSMISSION, dtype=np.float32) * root + SIGMAS)
    return np.asarray(at[(stabilised(frame.take(at)) > ceiling) & (root > 0)])


def _flat_root(flat: Image | None, at: Indices) -> Image:
    """Zero where the flat has no value."""
    if flat is None:
        return np.ones(at.shape, np.float32)
    root: Image = np.sqrt(np.fmax(flat.take(at), 0))
    return root


def _gain(flat: Image | None, at: Indices) -> Image:
    """What brings stabilised counts to a common level."""
    root = _flat_root(flat, at)
    return np.divide(1, root, out=np.zeros(at.shape, np.float32), where=root > 0)


def _level(frame: Counts, flat: Image | None, at: Indices) -> Image:
    return stabilised(frame.take(at)) * _gain(flat, at)


def _first_is_worse(
    first: Counts, second: Counts, flat: Image | None, disputed: Indices
) -> NDArray[np.bool_]:
    around = neighbours(disputed, first.shape).T.copy()
    gain = _gain(flat, around)
    levels = np.hstack([stabilised(frame.take(around)) * gain for frame in (first, second)])
    levels.sort(axis=1)
    median = (levels[:, 7] + levels[:, 8]) / 2
    first_error = np.abs(_level(first, flat, disputed) - median)
    second_error = np.abs(_level(second, flat, disputed) - median)
    return np.asarray(first_error > second_error)


def _outliers(frame: Counts, flat: Image | None, among: Indices) -> Indices:
    """Those of the given counts that `NeighbourTest.outliers` would find in the whole frame."""
    if min(frame.shape[1:]) < 3 or not among.size:
        return np.empty(0, np.intp)
    limits = BEYOND_NEIGHBOURS * _spread_of_steps(frame, flat).ravel()
    # Each round can carry a verdict one pixel further.
    candidates = among[_jumps(frame, flat, among, limits)]
    for _ in range(ROUNDS - 1):
        nearby = _with_neighbours(candidates, frame.shape)
        candidates = nearby[_jumps(frame, flat, nearby, limits)]
    needed = _with_neighbours(candidates, frame.shape)
    level = np.empty(frame.shape, np.float32)
    level.put(needed, _level(frame, flat, needed))
    margin = limits[candidates // frame[0].size] * _gain(flat, candidates)
    return np.intersect1d(far_from_neighbours(level, candidates, margin), among, assume_unique=True)


def _steps(frame: Counts, flat: Image | None, at: Indices) -> Image:
    """From the pixel above, in units of the noise."""
    return (_level(frame, flat, at) - _level(frame, flat, at - frame.shape[2])) * _flat_root(flat, at)


def _spread_of_steps(frame: Counts, flat: Image | None) -> Image:
    bins, rows, columns = frame.shape
    sampled_rows = np.arange(1, rows, max((rows - 1) // 16, 1))
    in_bin = (sampled_rows[:, None] * columns + np.arange(columns)).ravel()
    sampled = in_bin[:: in_bin.size // SAMPLE_SIZE | 1]
    return dispersion(_steps(frame, flat, np.arange(bins)[:, None] * frame[0].size + sampled), thinned=True)


def _jumps(frame: Counts, flat: Image | None, at: Indices, limits: Image) -> NDArray[np.bool_]:
    """Whether each count differs from the one above or below."""
    _, rows, columns = frame.shape
    row = at // columns % rows
    upper = np.where(row > 0, at, at + columns)
    lower = np.where(row < rows - 1, at + columns, at)
    steps = np.abs(_steps(frame, flat, np.stack([upper, lower])))
    return np.asarray((steps > limits[at // frame[0].size]).any(axis=0))


def _with_neighbours(at: Indices, shape: tuple[int, ...]) -> Indices:
    return _distinct(np.concatenate([at, neighbours(at, shape).ravel()]))


def _distinct(indices: Indices) -> Indices:
    """As `np.unique`, whose hashing is several times slower than this."""
    ordered = np.sort(indices)
    return ordered[np.diff(ordered, prepend=-1) > 0]
