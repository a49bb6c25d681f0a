"""Noise in excess of Poisson: sigma = Gamma √I, and counter errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from px3ctl.physics.grid import Floats

NARROW_UP_TO_KEV = 10.0


@dataclass(frozen=True)
class NoiseLaw:
    """Gamma = B(w) (1 − exp(−I / I_c(w))) for a bin of width w. The defaults are the published fit."""

    b_wide: float = 36.9
    b_extra: float = 18.8
    b_decay_kev: float = 2.28
    ic_narrow: float = 544.0
    ic_wide: float = 147.0

    def gamma(self, counts: ArrayLike, width_kev: ArrayLike) -> Floats:
        """The law as it stands, below 1 for few counts. The open high bin has infinite width."""
        width = np.asarray(width_kev, dtype=float)
        plateau = self.b_wide + self.b_extra * np.exp(-width / self.b_decay_kev)
        # The margin keeps a 10 keV bin narrow after its thresholds are quantised.
        knee = np.where(width <= NARROW_UP_TO_KEV + 0.06, self.ic_narrow, self.ic_wide)
        result: Floats = plateau * -np.expm1(-np.asarray(counts, dtype=float) / knee)
        return result

    def fano(self, counts: ArrayLike, width_kev: ArrayLike) -> Floats:
        """Variance over mean of a real counter, which is never quieter than Poisson."""
        return np.maximum(self.gamma(counts, width_kev), 1.0) ** 2


@dataclass(frozen=True)
class CounterErrors:
    """Counts that a fault replaces by any value from 0 to `max_count`."""

    share: float
    per_count: float
    """What each count adds to the odds."""
    max_count: int

    def odds(self, counts: ArrayLike) -> Floats:
        return np.asarray(np.minimum(self.share + self.per_count * np.asarray(counts), 1.0))
