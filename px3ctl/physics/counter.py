"""Expected counts behind any number of spectra: the response, dead time and pile-up together.

Pile-up loses counts at a high rate, and adds false ones at higher energy. A pulse rises on top of what is
left of earlier ones, and is counted if that carries the signal across the threshold. With k earlier pulses
left, the rate of such crossings is the term of order k.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.response import PULSE_KEV, Response
from px3ctl.pixirad import CountMode

ORDERS = 5
NOMINAL_OVERLAP_SHARE = 0.5

_PULSE_S = 450e-9
_PULSES_BEYOND_KEV = 8  # how far noise can lift a pulse above its photon's energy


def nominal_dead_time_s(mode: CountMode) -> float:
    """The vendor's pulse length; summing four pixels meets four times as many pulses."""
    return _PULSE_S * (4 if mode == "NPISUM" else 1)


@dataclass(frozen=True)
class PileUp:
    dead_time_s: float = 0.0
    """How long a pulse keeps the pixel busy."""
    overlap_share: float = NOMINAL_OVERLAP_SHARE
    """The share of that time in which a further pulse adds to it. For the rest, the pixel is blind."""
    plateau_share: float = 0.0
    """The share of the overlap for which the pulse keeps its height. It then falls linearly."""

    def weights(self, events_per_s: ArrayLike) -> Floats:
        """What each order contributes at these event rates: shape (ORDERS, *rates)."""
        busy = np.asarray(events_per_s, dtype=float) * self.dead_time_s
        overlapping = busy * self.overlap_share
        weights = np.empty((ORDERS, *busy.shape))
        weights[0] = np.exp(-overlapping) / (1 + busy - overlapping)
        for order in range(1, ORDERS):
            weights[order] = weights[order - 1] * overlapping / order
        return weights

    def crossings(self, pulses: Floats, height_kev: Floats) -> Floats:
        """The terms of order 1 and up, shape (ORDERS − 1, spectrum, height).

        `pulses` (spectrum, height) holds rates in steps of 1 keV from zero. The result has their unit.
        """
        size = 2 ** math.ceil(math.log2(max(3 * pulses.shape[1], 2 * height_kev.max())))
        events = pulses.sum(axis=1, keepdims=True)
        new = pulses / np.maximum(events, 1e-300)
        left = self.plateau_share * new + (1 - self.plateau_share) * new @ _falling(pulses.shape[1])

        # Sums of pulses are convolutions, and the count above a height is a scalar product.
        above = np.fft.rfft(np.clip(np.arange(size) - height_kev[:, None] + 0.5, 0, 1)) / size
        above[:, 1:-1] *= 2
        projection = above.view(float).T
        term = (np.fft.rfft(new, size) - 1) * events
        left_spectrum = np.fft.rfft(left, size)
        terms = np.empty((ORDERS - 1, len(pulses), height_kev.size))
        for crossings in terms:
            term *= left_spectrum
            crossings[:] = term.view(float) @ projection
        return np.where(terms > 1e-12 * events, terms, 0.0)  # below that is rounding error


def _falling(size: int) -> Floats:
    """What is left of a pulse of each height at a random moment of its fall: shape (height, height)."""
    height = np.arange(size)[:, None]
    borders = np.arange(size + 1) - 0.5
    return np.asarray(np.diff(np.clip(borders / np.maximum(height, 1e-9), 0, 1)))


@dataclass(frozen=True)
class RateSeries:
    """Count rates as a series in the pile-up, from which they follow cheaply at any flux."""

    terms: Floats
    """Shape (order, spectrum, threshold). Order 0 is the rate without dead time or pile-up."""
    events: Floats
    """Pulses of any height per second, shape (spectrum,)."""
    pile_up: PileUp

    def above(self, flux: float = 1.0) -> Floats:
        """Counts per second above each threshold (spectrum, threshold), in a beam `flux` times as bright."""
        weights = self.pile_up.weights(self.events * flux)[: len(self.terms)]
        return np.asarray(np.einsum("ks,kst->st", weights * flux, self.terms))


class Counter:
    """A pixel with its thresholds set. Spectra are photons per second, with energy as their last axis.

    Args:
        response: The response at low rate.
        pile_up: What a high rate does to it.
        thresholds_kev: As read back, ascending. The methods on bins need exactly two.
        lit: The energies of the grid that spectra are given on. Leaving out dark ones saves time.
    """

    def __init__(
        self,
        response: Response,
        pile_up: PileUp,
        thresholds_kev: ArrayLike,
        lit: NDArray[np.bool_] | slice = slice(None),
    ) -> None:
        thresholds = np.asarray(thresholds_kev, dtype=float)
        heights = np.count_nonzero(ENERGY_KEV[lit].max(initial=0) + _PULSES_BEYOND_KEV >= PULSE_KEV)
        self.pile_up = pile_up
        self.kernel: Floats = response.kernel(thresholds)[lit]
        """Counts above each threshold per photon at low rate, shape (energy, threshold)."""
        self._pulses = response.pulses()[lit, :heights]
        self.events: Floats = self._pulses.sum(axis=1)
        """Pulses of any height per photon, shape (energy,). Each takes one dead time."""
        self._height_kev = thresholds + response.offset_kev

    @property
    def bin_kernel(self) -> Floats:
        """Counts in the low and the high bin per photon at low rate, shape (energy, bin)."""
        return as_bins(self.kernel)

    def bin_rates(self, spectra: Floats) -> Floats:
        """Counts per second in the low and the high bin, pile-up included: (..., energy) to (..., bin)."""
        above = self.series(spectra.reshape(-1, spectra.shape[-1])).above()
        return as_bins(above).reshape(*spectra.shape[:-1], 2)

    def logs_behind(self, photons: Floats, absorbance: Floats) -> Floats:
        """ln(transmission) (n, bin) as counted behind absorbances (n, energy), pile-up included."""
        rates = np.maximum(self.bin_rates(np.vstack([photons, photons * np.exp(-absorbance)])), 1e-300)
        return np.asarray(np.log(rates[1:] / rates[0]))

    def series(self, spectra: Floats) -> RateSeries:
        """For spectra of shape (spectrum, energy)."""
        terms = np.zeros((ORDERS, len(spectra), self._height_kev.size))
        terms[0] = spectra @ self.kernel
        if self.pile_up.dead_time_s and self.pile_up.overlap_share:
            terms[1:] = self.pile_up.crossings(spectra @ self._pulses, self._height_kev)
        else:
            terms = terms[:1]
        return RateSeries(terms, spectra @ self.events, self.pile_up)


def as_bins(above: Floats) -> Floats:
    """Counts above the low and the high threshold (last axis) as counts in the two bins."""
    return np.stack([np.maximum(above[..., 0] - above[..., 1], 0), above[..., 1]], axis=-1)
