"""Correcting transmissions for dead time and pile-up.

A sample takes away mostly the soft photons that keep a pixel busy and that no bin shows. How much the counts
behind it gain or lose against the flat's therefore depends on what it is made of. The model gives that for
many paths through the sample's own materials, and a smooth function of both transmissions is fitted to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from px3ctl.physics.counter import Counter
from px3ctl.physics.grid import Floats
from px3ctl.processing.outliers import Image

_PATHS = 300
_LONGEST = 1.5  # times the described thickness
_SQUARINGS = 5  # up to the transmission's 32nd power, as soft photons die out that much faster
_TILT_TERMS = 3
_SCATTER = 2e-3  # of the transmissions fitted to, so that the result does not amplify noise


@dataclass(frozen=True)
class DeadTimeCorrection:
    """From the transmissions counted at one set of settings to those that a faint beam would give.

    Make it once with `fit`. Its `gain` is not linear, so read it from transmissions with little noise.
    """

    low_share: float
    """Of the open beam's counts."""
    coefficients: Floats
    """Shape (bin, term), of the terms that `_terms` lists."""
    open_gain: Floats
    """Per bin, what the open beam's own counts are to be multiplied by."""
    drift_hardening: float
    """When the source weakens, the low bin's loss less the high bin's, over their mean."""

    @classmethod
    def fit(
        cls, counter: Counter, photons: Floats, features: Floats, surroundings: Floats | None = None
    ) -> DeadTimeCorrection:
        """Fit the correction for one sample.

        Args:
            counter: The pixel, at the thresholds used.
            photons: The open beam per second, on the counter's energies.
            features: Absorbances (material, energy) of what a ray may meet, at the described thickness.
            surroundings: The absorbance of what lies around them all, such as a matrix and a container.
        """
        spectra = photons * np.exp(-_likely_paths(features, surroundings))
        counted = counter.bin_rates(spectra)
        faint = spectra @ counter.bin_kernel
        if not (faint[0].min() > 0 and counted[0].min() > 0):
            return cls(0.5, np.zeros((2, _SQUARINGS + 1 + _TILT_TERMS)), np.ones(2), 0.0)
        seen = counted / counted[0]
        gains = (faint / faint[0] + 1e-12) / (seen + 1e-12) - 1
        low_share = float(counted[0, 0] / counted[0].sum())
        steps = 1 + _SCATTER * np.array([[1, -1], [-1, 1]])
        scattered = np.concatenate([seen * step for step in steps]).T
        terms = np.array(_terms(scattered.astype(np.float32), low_share), float).T
        ridge = _SCATTER * np.eye(terms.shape[1])
        targets = np.vstack([gains, gains, np.zeros((len(ridge), 2))])
        solution = np.linalg.lstsq(np.vstack([terms, ridge]), targets, rcond=None)[0]
        loss = np.log(counted[0] / counter.bin_rates(0.98 * photons[None])[0])
        return cls(low_share, solution.T, faint[0] / counted[0], float((loss[0] - loss[1]) / loss.mean()))

    def gain(self, transmission: Image) -> Image:
        """What to multiply transmissions (bin, ...) by. It is 1 in the open beam, and NaN where they are."""
        terms = _terms(transmission, self.low_share)
        gain = np.ones_like(transmission)
        for image, coefficients in zip(gain, self.coefficients.astype(np.float32), strict=True):
            for coefficient, term in zip(coefficients, terms, strict=True):
                image += coefficient * term
        np.clip(gain, 0.5, 2, out=gain)  # only corrupted counts get that far
        return gain


def _likely_paths(features: Floats, surroundings: Floats | None) -> Floats:
    """Absorbances (path, energy): the open beam, then part of a feature in part of its surroundings."""
    rng = np.random.default_rng(0)
    amounts = np.zeros((_PATHS, len(features)))
    amounts[np.arange(_PATHS), rng.integers(len(features), size=_PATHS)] = rng.uniform(0, _LONGEST, _PATHS)
    amounts[::5] += rng.uniform(0, 0.5, amounts[::5].shape)
    paths = amounts @ features
    if surroundings is not None:
        paths[1::4] = 0
        paths += rng.uniform(0.5, 1.2, (_PATHS, 1)) * surroundings
    paths[::3] *= rng.random((len(paths[::3]), 1)) ** 2
    paths[0] = 0
    return np.asarray(paths)


def _terms(transmission: Image, low_share: float) -> list[Image]:
    """Functions of both transmissions that vanish in the open beam, and go on straight above it."""
    low, high = transmission
    tilt = high - low
    total = high - np.float32(low_share) * tilt
    power = np.clip(total, 0.07, 1)  # any less would give denormal numbers, which are slow
    excess = np.maximum(total - 1, 0)
    terms = [total - 1, tilt]
    for squaring in range(1, _SQUARINGS + 1):
        power = power * power
        terms.append(power - 1 + 2**squaring * excess)
        if squaring in (1, 3):
            terms.append(power * tilt)
    return terms
