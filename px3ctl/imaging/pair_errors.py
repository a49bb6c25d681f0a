"""Corrupted counts in two frames, which is what a radiograph or a projection has by default.

Two cheap passes find the few counts worth a closer look, and all else is computed at those alone.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from px3ctl.imaging.counter_errors import (
    BEYOND_NEIGHBOURS,
    ROUNDS,
    SAMPLE_SIZE,
    SIGMAS,
    Counts,
    Image,
    Indices,
    dispersion,
    far_from_neighbours,
    neighbours,
    stabilised,
)

_MAX_TRANSMISSION = 1.5
_BLOCK = 2**15
"""Counts at a time, so that the intermediate arrays stay in the processor's cache."""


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
