"""The amount of each element along every ray of a view.

Inverting the model pixel by pixel is biased at low counts. It is inverted for blocks of pixels, and each
pixel's own deviation from its block is carried through linearly, with the weights of least variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from px3ctl.physics.forward_model import Forward
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.processing.geometry import Pixels

_LOG_COUNTS = 100  # a logarithm is taken of no fewer, where neighbours can make them up
_WIDEST_WINDOW = 15
_BLOCK_COUNTS = 10_000
_MAX_BLOCKS = 3000
_BLOCK_PIXELS = 16, 1024
_MAX_STEPS = 12
_CLOSE = 0.01  # in the logarithm; the linear step takes care of the rest


def window_mean(images: Pixels, window: tuple[int, int]) -> Pixels:
    """Over odd numbers of rows and columns, in the last two axes."""
    if window == (1, 1):
        return images
    if window != (3, 3):
        return np.asarray(uniform_filter(images, window, mode="nearest", axes=(-2, -1)))
    # The usual window, for which shifted sums are four times as fast.
    padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1), (1, 1)], mode="edge")
    down = padded[..., :-2, :] + padded[..., 2:, :]
    down += padded[..., 1:-1, :]
    mean = down[..., :-2] + down[..., 2:]
    mean += down[..., 1:-1]
    mean /= 9
    return mean


def unbiased_log(transmission: Pixels, open_counts: float) -> Pixels:
    """ln(transmission) of one image, without the bias of few counts, and finite where there are none."""
    stride = max(math.isqrt(transmission.size // 4000), 1)
    darkest = float(np.percentile(transmission[::stride, ::stride], 5)) * open_counts
    width = min(math.ceil(math.sqrt(_LOG_COUNTS / max(darkest, 1e-3))) | 1, _WIDEST_WINDOW)
    window = min(width, len(transmission) - 1 | 1), width
    counts = np.float32(open_counts * math.prod(window))
    local = np.maximum(window_mean(transmission, window), 0.5 / counts)
    logs: Pixels = np.log(local)
    logs += (transmission + 0.5 / counts) / local
    logs -= 1
    return logs


@dataclass(frozen=True, kw_only=True)
class Light:
    """The open beam of a scan's views, as its flats show it."""

    counts: Floats
    """In a binned pixel and a whole view, by bin."""
    frame_counts: Floats
    """In an unbinned pixel and one frame, by bin."""
    width_kev: Floats
    total_per_s: Pixels
    """In an unbinned pixel, summed over the bins: a smooth image of binned pixels."""


class Estimator:
    """Decomposes views of one size.

    Args:
        forward: The model, with the elements as its first unknowns.
        elements: How many there are.
        light: The open beam.
        scales: The size that each unknown may be expected to reach. It steadies the first estimate only.
        noise: Where calibration found more than Poisson's.
    """

    def __init__(
        self, forward: Forward, elements: int, light: Light, scales: Floats, noise: NoiseLaw | None = None
    ) -> None:
        self._forward = forward
        self._elements = elements
        self._light = light
        self._scales = scales
        self._noise = noise
        self._shape = light.total_per_s.shape
        self._block = _block_shape(self._shape, float(np.median(light.counts)))
        total_per_s = self._block_means(light.total_per_s[None])[:, 0]
        self._flux = forward.flux(total_per_s)
        self._brightness = total_per_s / total_per_s.mean()

    def amounts(self, logs: Pixels, drift: float = 1.0) -> tuple[Pixels, Pixels]:
        """From ln(transmission) (bin, row, column), in a beam `drift` times as bright as `light`.

        Returns:
            The amounts in g/cm² (element, row, column), and their variance in one pixel, as a coarse image
            of the same area for each element.
        """
        measured = self._block_means(logs)
        flux = self._flux * drift
        first, expected, slopes = self._first_estimate(measured, flux)
        weighted = slopes.transpose(0, 2, 1) * self._weights(expected, drift)[:, None]
        covariance = np.linalg.inv(_steadied(weighted @ slopes))[:, : self._elements]
        gains = covariance @ weighted
        offsets = first[:, : self._elements] - (gains @ expected[..., None])[..., 0]
        scales = self._scales[: self._elements]
        amounts = self._applied(gains * scales[:, None], offsets * scales, logs)
        variances = np.einsum("nee->ne", covariance[..., : self._elements]) * scales**2
        return amounts, self._grid(variances)

    def _first_estimate(self, measured: Floats, flux: Floats) -> tuple[Floats, Floats, Floats]:
        """Each block's amounts in units of the scales, with its logarithms and their slopes."""
        forward = self._forward
        blocks, bins = measured.shape
        amounts = np.zeros((blocks, forward.unknowns))
        expected = np.zeros((blocks, bins))
        slopes = np.zeros((blocks, bins, forward.unknowns))
        open_logs = np.log(forward.open_rates(flux))
        weights = self._weights(measured, 1.0) * math.prod(self._block)
        active = np.arange(blocks)
        for steps_left in reversed(range(_MAX_STEPS)):
            rates, by_amount = forward.rates(amounts[active] * self._scales, flux[active])
            jacobian = by_amount * self._scales
            expected[active] = np.log(rates) - open_logs[active]
            slopes[active] = jacobian
            weighted = jacobian.transpose(0, 2, 1) * weights[active, None]
            pull = weighted @ (measured[active] - expected[active])[..., None] - amounts[active, :, None]
            step = np.linalg.solve(weighted @ jacobian + np.eye(forward.unknowns), pull)
            is_far = np.abs(jacobian @ step).max(axis=(1, 2)) > _CLOSE
            active = active[is_far]
            if not (active.size and steps_left):
                break
            amounts[active] += step[is_far, :, 0]
        return amounts, expected, slopes

    def _weights(self, logs: Floats, drift: float) -> Floats:
        """One over the variance of a pixel's logarithms, shape (block, bin)."""
        share = np.exp(np.clip(logs, -30, 1)) * self._brightness[:, None] * drift
        counts = self._light.counts * share
        if self._noise is None:
            return np.asarray(counts)
        return np.asarray(counts / self._noise.fano(self._light.frame_counts * share, self._light.width_kev))

    def _block_means(self, images: Pixels) -> Floats:
        """Shape (block, image)."""
        rows, columns = (
            np.arange(0, size, step) for size, step in zip(self._shape, self._block, strict=True)
        )
        by_rows = np.stack([images[:, row : row + self._block[0]].mean(axis=1) for row in rows], axis=1)
        means = np.add.reduceat(by_rows, columns, axis=2) / np.diff(columns, append=self._shape[1])
        return np.asarray(means.reshape(len(images), -1).T, float)

    def _grid(self, by_block: Floats) -> Pixels:
        """(block, ...) as (..., row of blocks, column of blocks)."""
        rows = -(-self._shape[0] // self._block[0])
        return np.moveaxis(by_block, 0, -1).reshape(*by_block.shape[1:], rows, -1).astype(np.float32)

    def _spread(self, by_block: Floats) -> Pixels:
        """(block, ...) as (..., row of blocks, column)."""
        return np.repeat(self._grid(by_block), self._block[1], axis=-1)[..., : self._shape[1]]

    def _applied(self, gains: Floats, offsets: Floats, logs: Pixels) -> Pixels:
        amounts = np.empty((self._elements, *self._shape), np.float32)
        spread_gains = self._spread(gains)
        spread_offsets = self._spread(offsets)
        for band, row in enumerate(range(0, self._shape[0], self._block[0])):
            rows = slice(row, row + self._block[0])
            np.einsum("ebc,brc->erc", spread_gains[:, :, band], logs[:, rows], out=amounts[:, rows])
            amounts[:, rows] += spread_offsets[:, band, None]
        return amounts


def _steadied(fisher: Floats) -> Floats:
    """Behind something opaque there is no information, and the matrix must still have an inverse."""
    floor = 1e-12 * np.einsum("nii->n", fisher) + 1e-9
    return np.asarray(fisher + floor[:, None, None] * np.eye(fisher.shape[-1]))


def _block_shape(shape: tuple[int, ...], counts: float) -> tuple[int, int]:
    """Taller than wide, since most samples change faster along the rows than down the columns."""
    area = float(np.clip(_BLOCK_COUNTS / counts, *_BLOCK_PIXELS))
    area = max(area, math.prod(shape) / _MAX_BLOCKS)
    columns = math.floor(math.sqrt(area / 2))
    rows = min(math.ceil(area / columns), shape[0])
    return rows, max(columns, math.floor(area / rows / 2))
