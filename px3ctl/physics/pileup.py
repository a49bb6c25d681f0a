"""Pile-up: the counts lost at a high rate, and the false ones at higher energy.

A pulse rises on top of what is left of earlier ones, and is counted if that carries the signal across the
threshold. With k earlier pulses left, the rate of such crossings is the term of order k.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from px3ctl.physics.grid import Floats
from px3ctl.pixirad import CountMode

ORDERS = 5
NOMINAL_OVERLAP_SHARE = 0.5

_PULSE_S = 450e-9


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
