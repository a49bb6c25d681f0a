"""Local means of transmissions, which stand in for pixels that have few counts."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter

from px3ctl.processing.outliers import Image, stabilised

_WIDTHS = 1, 3, 9  # of the squares that are widened threefold
_DIFFERENT_SIGMAS = 5
LOG_COUNTS = 40
"""From here on, half a count frees a logarithm of its bias."""


def local_level(transmission: Image, open_counts: float, enough: float) -> tuple[Image, Image | float]:
    """Each pixel's mean over a square that holds `enough` counts, and the number of pixels in that square.

    A square stops growing where it would cross an edge. The image is (row, column), and has no gaps.
    """
    level = transmission
    pixels: Image | float = 1.0
    if transmission.min() * open_counts >= enough:
        return level, pixels
    narrow = transmission
    grows = np.ones(transmission.shape, bool)
    for width in _WIDTHS:
        wide = _mean_of_nine(narrow, width)
        scale = np.float32(open_counts * width**2)
        expected = wide * scale
        grows &= expected < enough
        if not grows.any():
            break
        grows &= np.abs(stabilised(narrow * scale) - stabilised(expected)) < _DIFFERENT_SIGMAS
        level = np.where(grows, wide, level)
        pixels = np.where(grows, np.float32(9 * width**2), np.float32(pixels))
        narrow = wide
    return level, pixels


def half_count_log(transmission: Image, open_counts: Image | float, flat_counts: Image | float) -> Image:
    """ln(transmission), with half a count added to the sample's counts and to the flats'."""
    lifted = transmission * np.float32(1 + 0.5 / flat_counts)
    lifted += np.float32(0.5 / open_counts)
    return np.asarray(np.log(lifted, out=lifted))


def unbiased_log(transmission: Image, open_counts: float, flat_counts: float = np.inf) -> Image:
    """ln(transmission) without the bias of few counts, and finite where there are none.

    It is the logarithm of the local level, and each pixel's deviation from that is added linearly.

    Args:
        transmission: Shape (row, column).
        open_counts: What a pixel of it would have counted in the open beam.
        flat_counts: What a pixel counted in all the flats.
    """
    level, pixels = local_level(transmission, open_counts, LOG_COUNTS)
    logs = half_count_log(level, open_counts * pixels, flat_counts * pixels)
    if level is not transmission:
        logs += (transmission - level) * np.exp(-logs)
    return logs


def local_mean(images: Image, size: int | tuple[int, int]) -> Image:
    """Over a box of (rows, columns), of the pixels that are finite in every image; NaN if there is none."""
    good = np.isfinite(images).all(axis=0)
    weight = uniform_filter(good.astype(np.float32), size, mode="nearest")
    sums = uniform_filter(np.where(good, images, np.float32(0)), size, mode="nearest", axes=(1, 2))
    weight[weight < 1e-4] = np.nan
    return np.asarray(np.maximum(sums, 0) / weight)


def _mean_of_nine(image: Image, spacing: int) -> Image:
    """Of each pixel and the eight that lie `spacing` from it, mirrored at the border."""
    padded = np.pad(image, spacing, mode="reflect")
    down = padded[: -2 * spacing] + padded[2 * spacing :]
    down += padded[spacing:-spacing]
    mean = down[:, : -2 * spacing] + down[:, 2 * spacing :]
    mean += down[:, spacing:-spacing]
    mean /= 9
    return mean
