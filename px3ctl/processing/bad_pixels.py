"""Bad pixels: which ones not to trust and why, and filling the gaps that they leave."""

from __future__ import annotations

import enum

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.processing.averaging import Average
from px3ctl.processing.outliers import SIGMAS, Counts, Image

Mask = NDArray[np.uint8]

_MIN_LEVEL = 5  # counts; in an emptier bin a good pixel's median can be zero
_MIN_FRAMES_FOR_VARIANCE = 8
_TILES = 4, 16
_MIN_TILE_COUNTS = 400


class Flag(enum.IntFlag):
    """The bits of a mask. Flagged pixels are left out of every region's statistics."""

    DEAD = 1
    HOT_OR_WEAK = 2
    UNSTABLE = 4
    OVERFLOW = 8
    LISTED = 16
    """In the calibration's defect map."""
    SEAM = 32
    """Shown in the images, since the flat corrects its gain, but its noise is not typical."""
    NO_COUNTS = 64
    """A bin counted nothing or lost all its counts to rejection. Images that need no such bin keep it."""
    NOT_DECOMPOSED = 128
    """Too few counts came through to tell the amounts, which are filled in from either side."""


DEFECTIVE = int(Flag.DEAD | Flag.HOT_OR_WEAK | Flag.UNSTABLE | Flag.OVERFLOW | Flag.LISTED)


def flag(mask: Mask, where: NDArray[np.bool_] | np.bool_, reason: Flag) -> None:
    mask[where] |= np.uint8(reason)


def known_defects(
    shape: tuple[int, ...], config: InstrumentConfig | None, test: tuple[Counts, float] | None = None
) -> Mask:
    """What is known without flats: from the instrument, if it has this shape, and from an overflow test.

    `test` is the test's frame, and its share of the full exposure.
    """
    mask = np.zeros(shape[-2:], np.uint8)
    if config is not None and config.detector.frame_shape[1:] == mask.shape:
        mask[:, config.detector.seam_columns] = Flag.SEAM
        if config.calibration and config.calibration.defects:
            rows, columns = np.array(config.calibration.defects).T
            mask[rows, columns] |= np.uint8(Flag.LISTED)
    if config is not None and test is not None:
        flag(mask, would_wrap(*test, config.detector.max_count), Flag.OVERFLOW)
    return mask


def find_defects(flat: Average) -> Mask:
    mask = np.zeros(flat.mean.shape[1:], np.uint8)
    mean = np.nan_to_num(flat.mean)
    lit = np.median(mean[:, ::4, ::4], axis=(1, 2)) >= _MIN_LEVEL
    dead = flat.median_is_zero[lit].any(axis=0)
    flag(mask, dead, Flag.DEAD)
    if lit.any():
        flag(mask, _unlike_its_surroundings(flat.mean.sum(axis=0)) & ~dead, Flag.HOT_OR_WEAK)
    flag(mask, unstable(flat), Flag.UNSTABLE)
    return mask


def unstable(frames: Average) -> NDArray[np.bool_]:
    """Pixels that disagree with themselves from frame to frame."""
    n = frames.frames
    found = (2 * frames.accepted <= n) if n > 2 else np.zeros(frames.mean.shape, dtype=bool)
    if frames.screened and n >= _MIN_FRAMES_FOR_VARIANCE:
        found |= 4 * frames.accepted < 3 * n
        with np.errstate(all="ignore"):
            fano = np.nan_to_num(frames.variance / np.maximum(frames.mean, _MIN_LEVEL))
        typical = np.maximum(np.median(fano[:, ::4, ::4], axis=(1, 2), keepdims=True), 1)
        spread = np.sqrt(2 / (9 * (n - 1)))  # of the cube root of a chi-square (Wilson and Hilferty)
        found |= fano > typical * (1 + SIGMAS * spread) ** 3
    return np.asarray(found.any(axis=0))


def _unlike_its_surroundings(image: Image) -> NDArray[np.bool_]:
    """More than twice or under half the beam's smooth profile, unless noise alone goes that far."""
    logs = np.log(np.maximum(np.nan_to_num(image), 0.01))
    logs -= median_filter(np.median(logs[:: max(len(logs) // 32, 1)], axis=0), 15, mode="mirror")
    logs -= median_filter(np.median(logs[:, :: max(logs.shape[1] // 64, 1)], axis=1), 15, mode="mirror")[
        :, None
    ]
    np.abs(logs, out=logs)
    limit = max(np.log(2), SIGMAS * 1.4826 * np.median(logs[::4, ::4]))
    return np.asarray((logs > limit) & ~np.isnan(image))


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


def filled(images: Image) -> Image:
    """In place, with each NaN interpolated along its row; in a row of nothing else, down its column."""
    if _fill_lines(images):
        turned = np.ascontiguousarray(images.swapaxes(-1, -2))
        _fill_lines(turned)
        images[...] = np.nan_to_num(turned).swapaxes(-1, -2)
    return images


def _fill_lines(images: Image) -> bool:
    """Along the last axis. Returns whether any gap is left."""
    values = images.reshape(-1)
    length = images.shape[-1]
    gaps = np.flatnonzero(np.isnan(values))
    starts_run = (np.diff(gaps, prepend=-2) > 1) | (gaps % length == 0)
    run = np.cumsum(starts_run) - 1
    first = gaps[starts_run][run]
    last = gaps[np.roll(starts_run, -1)][run]
    left = np.where(first % length == 0, np.nan, values.take(first - 1))
    right = np.where(last % length == length - 1, np.nan, values.take(last + 1, mode="clip"))
    between = left + (right - left) * (gaps - first + 1) / (last - first + 2)
    values[gaps] = np.where(np.isnan(between), np.fmax(left, right), between)
    return bool(np.isnan(values[gaps]).any())
