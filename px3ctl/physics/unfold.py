"""The incident spectrum behind one that the detector measured."""

from __future__ import annotations

import numpy as np

from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.grid import ENERGY_KEV, Floats, sum_above
from px3ctl.physics.response import Response

_ALUMINIUM_MM = np.concatenate([np.arange(-0.1, 1, 0.02), np.arange(1, 20, 0.25)])
_ITERATIONS = 100


def unfold(detected: Floats, span_kev: tuple[float, float], modelled: Floats, response: Response) -> Floats:
    """Photons per grid bin whose counts, at low rate, are `detected` within the thresholds of `span_kev`.

    The modelled spectrum supplies what the detector cannot see: fine structure, and the softest photons.
    It is first hardened to the best match, then corrected by expectation maximisation.
    """
    borders = np.linspace(*span_kev, max(round(span_kev[1] - span_kev[0]), 2) + 1)
    measured = -np.diff(sum_above(detected, borders))
    windows = np.maximum(-np.diff(response.kernel(borders)), 0)
    # Windows that no photon reaches hold only pile-up and noise.
    reached = modelled @ windows > 1e-4 * (modelled @ windows).max()
    measured = measured[reached]
    windows = windows[:, reached]

    photons = _hardened(modelled, windows, measured)
    seen = windows.sum(axis=1)
    visible = (seen > 0.3 * seen.max()) | ((seen > 0) & (span_kev[0] < ENERGY_KEV))
    for _ in range(_ITERATIONS):
        ratio = measured / np.maximum(photons @ windows, 1e-300)
        photons *= np.interp(ENERGY_KEV, ENERGY_KEV[visible], (windows @ ratio)[visible] / seen[visible])
    return photons


def _hardened(modelled: Floats, windows: Floats, measured: Floats) -> Floats:
    filtration = np.maximum(_ALUMINIUM_MM[:, None] * solid_absorbance("Al", 1.0), -2.0)
    candidates = modelled * np.exp(-filtration)
    shapes = candidates @ windows
    shapes /= shapes.sum(axis=1, keepdims=True)
    likelihood = np.log(np.maximum(shapes, 1e-300)) @ measured
    return np.array(candidates[likelihood.argmax()])
