"""Expected counts behind any number of spectra: the response and the pile-up together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.pileup import ORDERS, PileUp
from px3ctl.physics.response import PULSE_KEV, Response

_PULSES_BEYOND_KEV = 8  # how far noise can lift a pulse above its photon's energy


@dataclass(frozen=True)
class Series:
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

    def series(self, spectra: Floats) -> Series:
        """For spectra of shape (spectrum, energy)."""
        terms = np.zeros((ORDERS, len(spectra), self._height_kev.size))
        terms[0] = spectra @ self.kernel
        if self.pile_up.dead_time_s and self.pile_up.overlap_share:
            terms[1:] = self.pile_up.crossings(spectra @ self._pulses, self._height_kev)
        else:
            terms = terms[:1]
        return Series(terms, spectra @ self.events, self.pile_up)


def as_bins(above: Floats) -> Floats:
    """Counts above the low and the high threshold (last axis) as counts in the two bins."""
    return np.stack([np.maximum(above[..., 0] - above[..., 1], 0), above[..., 1]], axis=-1)
