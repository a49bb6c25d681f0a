"""The photon-energy grid that every spectrum, absorbance and response shares."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

STEP_KEV = 0.1
MAX_KEV = 150
EDGES_KEV: Floats = np.arange(round(MAX_KEV / STEP_KEV) + 1, dtype=np.float64) * STEP_KEV
ENERGY_KEV: Floats = EDGES_KEV[:-1] + STEP_KEV / 2
# Cross-section tables start at 1 keV; nothing softer leaves a tube.
TABLE_KEV: Floats = np.maximum(ENERGY_KEV, 1.0)


def smooth(values: Floats, sigma_kev: float) -> Floats:
    """Gaussian smoothing along energy."""
    half = round(4 * sigma_kev / STEP_KEV)
    kernel = np.exp(-0.5 * (np.arange(-half, half + 1) * STEP_KEV / sigma_kev) ** 2)
    return np.convolve(np.pad(values, half, mode="edge"), kernel / kernel.sum(), mode="valid")


def sum_above(spectra: Floats, thresholds_kev: ArrayLike) -> Floats:
    """The content of each spectrum (last axis) above each sharp threshold."""
    above = np.zeros((*spectra.shape[:-1], EDGES_KEV.size))
    above[..., :-1] = np.cumsum(spectra[..., ::-1], axis=-1)[..., ::-1]
    position = np.clip(np.asarray(thresholds_kev, dtype=float) / STEP_KEV, 0, EDGES_KEV.size - 1)
    index = np.minimum(position.astype(int), EDGES_KEV.size - 2)
    share = position - index
    result: Floats = above[..., index] * (1 - share) + above[..., index + 1] * share
    return result


def rebin(energy_kev: ArrayLike, density: ArrayLike) -> Floats:
    """A tabulated density per keV as content per grid bin, keeping the area of narrow lines."""
    centres = np.asarray(energy_kev, dtype=float)
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
    below = np.concatenate([[0], np.cumsum(np.asarray(density) * np.diff(edges))])
    return np.asarray(np.diff(np.interp(EDGES_KEV, edges, below)))
