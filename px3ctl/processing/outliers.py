"""Outliers: counts that a counter error has corrupted, found in one or two frames.

Counts are compared as 2√(n + 3/8), whose Poisson noise is 1 at any count level. Frames and flats have the
shape (bin, row, column). A flat gives the pixels' gains, and is NaN at bad pixels, which vouch for nothing.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.uint16]
Image = NDArray[np.float32]
Indices = NDArray[np.intp]
"""Into a flattened frame."""

SIGMAS = 6.0
"""The least difference that counts as an error. Poisson noise reaches it about once in 10⁷."""
_BEYOND_NEIGHBOURS = 4.5  # past the second most extreme of eight, itself 0.85 sigma out
_ROUNDS = 3
_SAMPLE_SIZE = 5000
_MAX_TRANSMISSION = 1.5
_ROW_STEPS = np.array([-1, -1, -1, 0, 0, 1, 1, 1])[:, None]
_COLUMN_STEPS = np.array([-1, 0, 1, -1, 1, -1, 0, 1])[:, None]


def stabilised(counts: Counts | Image) -> Image:
    values = np.add(counts, np.float32(0.375), dtype=np.float32)
    np.sqrt(values, out=values)
    values *= 2
    return values


def spread_between(first: Counts, second: Counts) -> Image:
    """How much wider than Poisson's the noise of two frames is: shape (bin, 1, 1), and at least 1."""
    stride = max(first.shape[1] // 16, 1)
    return _spread(stabilised(first[:, ::stride]) - stabilised(second[:, ::stride]))


def noise_ceiling(values: Image) -> float:
    """A level that noise alone passes in about one of 10⁵ values, even with an exponential tail."""
    if not values.size:
        return np.inf
    median, upper = np.percentile(values[:: values.size // 20_000 | 1], [50, 90])
    return float(upper + 7 * (upper - median) + 3)


def outliers_in_frame(frame: Counts, flat: Image | None) -> Indices:
    """The counts that lie far outside their neighbours.

    Two similar neighbours vouch for a pixel, so edges and thin lines are left alone.
    """
    if min(frame.shape[1:]) < 3:
        return np.empty(0, np.intp)
    flat = np.ones(frame.shape, np.float32) if flat is None else flat
    with np.errstate(all="ignore"):
        limits = _BEYOND_NEIGHBOURS / 2 * _spread_down_columns(frame, flat).ravel()
        suspects = _suspects(frame, flat, limits)
        margins = limits[suspects // frame[0].size] / np.sqrt(flat.take(suspects))
    return _beyond_neighbours(frame, flat, suspects, margins)


def outliers_in_pair(first: Counts, second: Counts, flat: Image | None, spread: Image) -> list[Indices]:
    """The corrupted counts of each frame, whose noise is `spread` times Poisson's.

    Where the frames disagree, the count further from its neighbours is corrupted, and so is the other if it
    is an outlier in its own frame. So is any count far above the flat's.
    """
    frames = first, second
    difference = stabilised(first) - stabilised(second)
    disputed = np.flatnonzero(np.abs(difference) > np.float32(SIGMAS * 0.9 * 2**0.5) * spread)
    first_is_worse = _first_is_worse(first, second, flat, disputed)
    found = []
    for frame, is_worse in zip(frames, (first_is_worse, ~first_is_worse), strict=True):
        is_outlier = np.isin(disputed, outliers_in_frame(frame, flat))
        found.append(np.union1d(disputed[is_worse | is_outlier], _above_flat(frame, flat)))
    return found


def without_changes(suspects: Indices, frame: Counts, reference: Image | Counts, spread: Image) -> Indices:
    """The suspect counts, less those that three neighbours change along with, as the sample has changed."""
    if not suspects.size or min(frame.shape[1:]) < 3:
        return suspects

    def change(indices: Indices) -> Image:
        return stabilised(frame.take(indices)) - stabilised(reference.take(indices))

    own = change(suspects)
    third = np.partition(change(_neighbours(suspects, frame.shape)) * np.sign(own), -3, axis=0)[-3]
    noise = spread.ravel()[suspects // frame[0].size]
    return np.asarray(suspects[third < np.maximum(2.5 * noise, 0.4 * np.abs(own))])


def _level(counts: Counts, flat: Image) -> Image:
    """Half the stabilised counts, with the gains divided out; not finite where the flat has no counts."""
    level = np.add(counts, np.float32(0.375), dtype=np.float32)
    with np.errstate(all="ignore"):
        level /= flat
    return np.sqrt(level, out=level)


def _spread(differences: Image) -> Image:
    spreads = []
    for image in differences:
        values = np.abs(image.ravel()[:: image.size // _SAMPLE_SIZE | 1])
        values = np.sort(values[np.isfinite(values)])
        spreads.append(values[int(0.9 * values.size)] / (1.645 * 2**0.5) if values.size else 1.0)
    return np.maximum(spreads, 1, dtype=np.float32)[:, None, None]


def _levels_around(frame: Counts, flat: Image | None, at: Indices) -> tuple[Indices, Image]:
    """The places and levels (9, n) of some pixels and then their neighbours; NaN where the flat is empty."""
    places = np.vstack([at, _neighbours(at, frame.shape)])
    levels = _level(
        frame.take(places), np.ones(places.shape, np.float32) if flat is None else flat.take(places)
    )
    levels[np.isinf(levels)] = np.nan
    return places, levels


def _spread_down_columns(frame: Counts, flat: Image) -> Image:
    stride = max((frame.shape[1] - 1) // 16, 1)
    upper, lower = np.s_[:, :-1:stride], np.s_[:, 1::stride]
    steps = _level(frame[lower], flat[lower]) - _level(frame[upper], flat[upper])
    return _spread(2 * steps * np.sqrt(flat[lower]))


def _suspects(frame: Counts, flat: Image, limits: Image) -> Indices:
    """Only a pixel that differs from the one above or below can be an outlier."""
    from px3ctl.processing.kernels import mark_jumps

    is_suspect = np.zeros(frame.shape, bool)
    for counts, gains, limit, marks in zip(frame, flat, limits.tolist(), is_suspect, strict=True):
        mark_jumps(counts, gains, limit, marks)
    return np.flatnonzero(is_suspect)


def _beyond_neighbours(frame: Counts, flat: Image, suspects: Indices, margins: Image) -> Indices:
    """The suspects that pass all but one of their neighbours by their margin."""
    places, levels = _levels_around(frame, flat, suspects)
    own, around = levels[0], levels[1:]
    is_found = np.zeros(suspects.size, bool)
    # Errors side by side vouch for each other until the worst has been left out.
    for _ in range(_ROUNDS):
        vouchers = np.minimum((around >= own - margins).sum(axis=0), (around <= own + margins).sum(axis=0))
        is_new = (vouchers <= 1) & (np.isfinite(around).sum(axis=0) > 2) & np.isfinite(own) & ~is_found
        if not is_new.any():
            break
        is_found |= is_new
        around[np.isin(places[1:], suspects[is_new], kind="table")] = np.nan
    return suspects[is_found]


def _first_is_worse(first: Counts, second: Counts, flat: Image | None, at: Indices) -> NDArray[np.bool_]:
    """Whether the first frame's count lies further from the median of both frames' neighbours."""
    levels = np.array([_levels_around(frame, flat, at)[1] for frame in (first, second)])
    around = np.sort(np.vstack(list(levels[:, 1:])), axis=0)  # NaN sorts last
    median = around[np.isfinite(around).sum(axis=0) // 2, np.arange(at.size)]
    errors = np.abs(levels[:, 0] - median)
    return np.asarray(errors[0] > errors[1])


def _above_flat(frame: Counts, flat: Image | None) -> Indices:
    if flat is None:
        return np.empty(0, np.intp)
    bright = np.flatnonzero(frame > np.float32(_MAX_TRANSMISSION) * flat)
    most = _MAX_TRANSMISSION * flat.take(bright)
    return np.asarray(bright[(stabilised(frame.take(bright)) > 2 * (np.sqrt(most) + SIGMAS)) & (most > 0)])


def _neighbours(indices: Indices, shape: tuple[int, ...]) -> Indices:
    """Those (8, n) of each pixel, mirrored at the border."""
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
