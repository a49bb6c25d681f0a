"""The ramp filter and its windows, and the noise that they pass."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Pixels

DEFAULT_FILTER = "ramp"
WINDOWS: dict[str, Callable[[Floats], Floats]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}
"""By name, against cycles per pixel; from the sharpest to the quietest."""
_EDGE_PIXELS = 4


def ramp_filtered(lines: Pixels, window: str, workers: int = 1) -> Pixels:
    """Along the last axis. Each line fades out beyond its ends, so a truncated sample gets no bright rim."""
    from scipy import fft

    columns = lines.shape[-1]
    size = fft.next_fast_len(2 * columns, real=True)
    fade = _fade(max(columns // 4, 1))
    padded = np.zeros((*lines.shape[:-1], size), np.float32)
    padded[..., :columns] = lines
    padded[..., columns : columns + fade.size] = _level(lines[..., -_EDGE_PIXELS:]) * fade
    padded[..., -fade.size :] = _level(lines[..., :_EDGE_PIXELS]) * fade[::-1]
    spectrum = fft.rfft(padded, workers=workers)
    spectrum *= _response(size, window)
    filtered: Pixels = fft.irfft(spectrum, size, workers=workers, overwrite_x=True)
    return filtered[..., :columns]


def noise_gain(window: str, disc_radius: float = 0.0) -> float:
    """The variance that one view of unit white noise leaves in a voxel, or in the mean of a disc of voxels.

    It includes the interpolation between columns, but not that between rows.
    """
    from scipy.special import j1

    frequency = (np.arange(8192) + 0.5) / 16384
    power = (frequency * WINDOWS[window](frequency)) ** 2 * (2 + np.cos(2 * np.pi * frequency)) / 3
    if disc_radius > 0.5:
        phase = 2 * np.pi * frequency * disc_radius
        power *= (2 * j1(phase) / phase) ** 2
    return float(power.mean())


def row_gain(rows: Floats) -> Floats:
    """The share of white noise's variance that interpolation at these fractional rows keeps."""
    fraction = rows % 1
    return np.asarray(1 - 2 * fraction * (1 - fraction))


def _level(edge: Pixels) -> Pixels:
    return np.asarray(edge.mean(axis=-1, keepdims=True))


def _fade(size: int) -> Pixels:
    return np.asarray(np.cos(np.linspace(0, np.pi / 2, size + 2)[1:-1]) ** 2, np.float32)


@lru_cache(maxsize=4)
def _response(size: int, window: str) -> Pixels:
    # Sampled in space, not in frequency, which would lose the mean.
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    frequency = np.arange(size // 2 + 1, dtype=float) / size
    return np.asarray(np.multiply(np.fft.rfft(kernel).real, WINDOWS[window](frequency)), np.float32)
