"""Count rates behind hundreds of thousands of different paths, at the cost of a few dozen exponentials each.

The exact rate is a sum of exp(−a · path) over all photon energies, and with pile-up over pairs and triples
of them, where a holds each layer's attenuation. A few such terms, with weights fitted to exact rates at
scattered paths, give it to about a part in 10⁴.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from px3ctl.hal import DetectorSettings, SourceSettings
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl_simulators.counting import Counting, CountRates
from px3ctl_simulators.phantom.rays import Lengths

_TRAINING_PATHS = 500
_CANDIDATES = 400
_MOST_TERMS = 24  # that each bin adds
_TOLERANCE = 2e-5  # relative, root mean square
_FAINT = 1e-5  # of the open beam; below it the error counts as absolute
_RIDGE = 2e-7  # the rounding of single precision, which must not be amplified
_ROOM = 1.3  # how far a fit reaches beyond the longest path so far
_CHUNK = 4096  # pixels at a time, to stay in the processor's cache
_TINY = 1e-30


class RateFits:
    """The rates behind paths (layer, row, column) through one sample."""

    def __init__(self, counting: Counting, absorbance_per_mm: Floats) -> None:
        self._counting = counting
        self._absorbance_per_mm = absorbance_per_mm
        self._reach_mm = np.zeros(len(absorbance_per_mm))
        self._fit = lru_cache(maxsize=32)(self._make_fit)
        self._last_paths: Lengths | None = None

    def exact(self, beam: SourceSettings, detector: DetectorSettings, paths: Lengths) -> CountRates:
        if paths is not self._last_paths:
            self._transmission = np.exp(-np.moveaxis(paths, 0, -1) @ self._absorbance_per_mm)
            self._last_paths = paths
        return self._counting.rates(beam, detector, self._transmission)

    def fitted(self, beam: SourceSettings, detector: DetectorSettings, paths: Lengths) -> CountRates:
        longest_mm = paths.max(axis=(1, 2))
        if (longest_mm > self._reach_mm).any():
            self._reach_mm = np.maximum(self._reach_mm, _ROOM * longest_mm)
            self._fit.cache_clear()
        return self._fit(beam, replace(detector, exposure_s=1.0)).rates(paths)

    def _make_fit(self, beam: SourceSettings, detector: DetectorSettings) -> _Fit:
        rng = np.random.default_rng(0)
        paths = _scattered(rng, self._reach_mm)
        rates = self._counting.rates(beam, detector, np.exp(-paths @ self._absorbance_per_mm))
        candidates = _candidates(rng, self._absorbance_per_mm, self._counting.photons(beam), detector)
        return _Fit(paths, rates, candidates)


class _Fit:
    def __init__(self, paths: Floats, rates: CountRates, candidates: Floats) -> None:
        """`paths` is (path, layer), with the open beam first, and `candidates` (term, layer)."""
        above = rates.above_per_s
        terms = np.exp(-np.minimum(paths @ candidates.T, 60))
        bins = [above[0] - above[1], above[1]]
        chosen: list[int] = []
        for counts in bins:
            weights = _weights(counts)
            chosen = _extended(chosen, terms * weights[:, None], counts * weights)

        # The other quantities are fitted times the rate that they belong to, which makes them such sums too.
        targets = [(counts, counts) for counts in bins]
        for ratios in (rates.flux_exponent, rates.threshold_slope):
            targets += [(ratios[index] * above[index], above[index]) for index in range(2)]
        self._has_spacing = rates.spacing_s is not None
        if rates.spacing_s is not None:
            targets.append((rates.spacing_s * above[0], above[0]))
        self._exponents = -candidates[chosen].astype(np.float32)
        self._weights = np.array(
            [_solve(terms[:, chosen], target, _weights(scale)) for target, scale in targets], np.float32
        )

    def rates(self, paths: Lengths) -> CountRates:
        flat = paths.reshape(len(paths), -1)
        sums = np.empty((len(self._weights), flat.shape[1]), np.float32)
        for start in range(0, flat.shape[1], _CHUNK):
            part = slice(start, start + _CHUNK)
            exponents = self._exponents @ flat[:, part]
            np.maximum(exponents, -60, out=exponents)  # denormal numbers are very slow
            np.matmul(self._weights, np.exp(exponents, out=exponents), out=sums[:, part])
        images: Floats = sums.reshape(-1, *paths.shape[1:])  # type: ignore[assignment]
        above = np.maximum(images[:2], _TINY, out=images[:2])
        above[0] += above[1]
        for ratios in (images[2:4], images[4:6]):
            ratios /= above
            np.clip(ratios, -5, 5, out=ratios)
        return CountRates(
            above_per_s=above,
            flux_exponent=images[2:4],
            threshold_slope=images[4:6],
            spacing_s=images[6] / above[0] if self._has_spacing else None,
        )


def _scattered(rng: np.random.Generator, reach_mm: Floats) -> Floats:
    """Paths (path, layer), most of them short, where a soft beam changes fastest. The first is empty."""
    shape = _TRAINING_PATHS, reach_mm.size
    shares = np.sin(rng.uniform(0, np.pi / 2, shape)) ** 2
    shares *= rng.random(shape) < 0.65
    shares[::2] *= rng.random((len(shares[::2]), 1)) ** 3
    shares[0] = 0
    return np.asarray(shares * reach_mm)


def _candidates(
    rng: np.random.Generator, absorbance_per_mm: Floats, photons: Floats, detector: DetectorSettings
) -> Floats:
    """Attenuations (term, layer) of single photons, and of photons that meet in a pixel."""
    lit = np.flatnonzero((photons > 0) & (ENERGY_KEV > 3))
    half = _CANDIDATES // 2
    singles = lit[np.unique(np.linspace(0, lit.size - 1, half).astype(int))]
    odds = np.sqrt(photons[lit])
    meeting = absorbance_per_mm.T[rng.choice(lit, (3, half), p=odds / odds.sum())]
    counted = lit[ENERGY_KEV[lit] > detector.low_kev]
    if counted.size:
        meeting[0, ::2] = absorbance_per_mm.T[rng.choice(counted, len(meeting[0, ::2]))]
    meeting[2, : 2 * half // 3] = 0
    return np.vstack([absorbance_per_mm.T[singles], meeting.sum(axis=0)])


def _weights(counts: Floats) -> Floats:
    """For relative errors. The open beam must match the flats, so it weighs far more."""
    weights: Floats = 1 / (np.abs(counts) + _FAINT * np.abs(counts).max() + _TINY)
    weights[0] *= 30
    return weights


def _extended(chosen: list[int], columns: Floats, target: Floats) -> list[int]:
    """The chosen columns and more, each the one that most lessens what least squares leave of the target."""
    columns = columns / (np.linalg.norm(columns, axis=0) + _TINY)
    chosen = list(chosen)
    basis = np.linalg.qr(columns[:, chosen])[0]
    left = target - basis @ (basis.T @ target)
    unexplained = 1 - ((basis.T @ columns) ** 2).sum(axis=0)
    for _ in range(_MOST_TERMS):
        if chosen and np.sqrt(np.mean(left**2)) < _TOLERANCE:
            break
        gain = (left @ columns) ** 2 / (np.abs(unexplained) + 1e-10)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        direction = columns[:, chosen[-1]]
        for _ in range(2):  # once loses orthogonality
            direction = direction - basis @ (basis.T @ direction)
        direction = direction / (np.linalg.norm(direction) + _TINY)
        basis = np.column_stack([basis, direction])
        left = left - direction * (direction @ left)
        unexplained -= (direction @ columns) ** 2
    return chosen


def _solve(terms: Floats, target: Floats, weights: Floats) -> Floats:
    weighted = terms * weights[:, None]
    norms = np.linalg.norm(weighted, axis=0) + _TINY
    system = np.vstack([weighted / norms, _RIDGE * np.eye(norms.size)])
    solution = np.linalg.lstsq(system, np.pad(target * weights, (0, norms.size)), rcond=None)[0]
    return np.asarray(solution / norms)
