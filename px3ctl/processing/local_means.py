"""Local means of images with missing pixels."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter

from px3ctl.processing.outliers import Image


def local_mean(images: Image, size: int | tuple[int, int]) -> Image:
    """Over a box of (rows, columns), of the pixels that are finite in every image; NaN if there is none."""
    good = np.isfinite(images).all(axis=0)
    weight = uniform_filter(good.astype(np.float32), size, mode="nearest")
    sums = uniform_filter(np.where(good, images, np.float32(0)), size, mode="nearest", axes=(1, 2))
    weight[weight < 1e-4] = np.nan
    return np.asarray(np.maximum(sums, 0) / weight)
