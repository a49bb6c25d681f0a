"""Count rates over many threshold pairs, from which counts follow at any current and exposure."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.counter import RateSeries
from px3ctl.physics.grid import Floats


@dataclass(frozen=True)
class Pairs:
    """Threshold pairs, as indices into a list of thresholds."""

    threshold_kev: tuple[float, ...]
    low: NDArray[np.intp]
    high: NDArray[np.intp]

    @classmethod
    def every(cls, threshold_kev: tuple[float, ...]) -> Pairs:
        return cls(threshold_kev, *np.triu_indices(len(threshold_kev), 1))

    @classmethod
    def listed(cls, low_kev: Floats | list[float], high_kev: Floats | list[float]) -> Pairs:
        values, index = np.unique(np.concatenate([low_kev, high_kev]), return_inverse=True)
        return cls(tuple(values.tolist()), index[: len(low_kev)], index[len(low_kev) :])

    @property
    def width_kev(self) -> Floats:
        """Shape (bin, point); the high bin is open."""
        values = np.array(self.threshold_kev)
        return np.stack([values[self.high] - values[self.low], np.full(self.low.size, np.inf)])

    def kev(self, point: int) -> tuple[float, float]:
        return self.threshold_kev[self.low[point]], self.threshold_kev[self.high[point]]

    def bins(self, above: Floats) -> Floats:
        """Counts above each threshold (..., threshold) as counts per bin (..., bin, point)."""
        upper = above.take(self.high, axis=-1)
        return np.stack([above.take(self.low, axis=-1) - upper, upper], axis=-2)


@dataclass(frozen=True)
class Dispersion:
    """Each pixel's thresholds are a little off, each by its own amount."""

    sigma_kev: float
    step_kev: float
    below: RateSeries
    beyond: RateSeries
    """The rates with all thresholds moved down and up by the step."""


@dataclass(frozen=True)
class Rates:
    """Per pixel, µA and second. Path 0 is the open beam; the materials follow."""

    series: RateSeries
    pairs: Pairs
    busy: float
    """The open beam's event rate × the dead time that the count-rate limit assumes."""
    dispersion: Dispersion | None = None

    @cached_property
    def bins(self) -> Floats:
        """Without dead time or pile-up, shape (path, bin, point)."""
        return self.pairs.bins(self.series.terms[0])

    def counts(self, current_ua: Floats | float, exposure_s: Floats | float) -> Floats:
        """Mean counts per frame, shape (path, bin, point). Each argument is one number, or one a point."""
        return np.asarray(self._per_second(current_ua, slice(None)) * exposure_s)

    def patterns(self, current_ua: Floats | float) -> Floats | None:
        """The fixed pattern that threshold dispersion leaves in each material's image, which no flat removes.

        Shape (material, 4, point): how ln(transmission) changes for one standard error of a threshold. The
        four are the low bin with the low threshold, the low bin with the high one, the high bin with the
        high one, and both bins together with the low one.
        """
        spread = self.dispersion
        if spread is None:
            return None
        below, beyond = (
            Rates(series, self.pairs, self.busy).counts(current_ua, 1.0)
            for series in (spread.below, spread.beyond)
        )
        low, high = np.maximum(self.counts(current_ua, 1.0), 1e-300).transpose(1, 0, 2)
        change = (beyond - below) * spread.sigma_kev / (2 * spread.step_kev)
        above_low = change.sum(axis=1)
        above_high = change[:, 1]
        with np.errstate(all="ignore"):  # empty bins are not valid anyway
            relative = np.stack(
                [above_low / low, -above_high / low, above_high / high, above_low / (low + high)], axis=1
            )
            return np.asarray(relative[1:] - relative[0])

    def open_beam_per_s(self, current_ua: Floats | float) -> Floats:
        """Shape (bin, point)."""
        return np.asarray(self._per_second(current_ua, slice(1))[0])

    def fuller_per_s(self, current_ua: Floats | float) -> Floats:
        """At each point, the open beam's counts per second in the fuller bin."""
        low, high = self.open_beam_per_s(current_ua)
        return np.asarray(np.maximum(np.maximum(low, high), 1e-300))

    def _per_second(self, current_ua: Floats | float, paths: slice) -> Floats:
        series = RateSeries(self.series.terms[:, paths], self.series.events[paths], self.series.pile_up)
        if np.ndim(current_ua) == 0:
            return np.asarray(np.maximum(self.pairs.bins(series.above(float(current_ua))), 0))
        # Currents repeat, so the rates are worked out once for each, and then looked up.
        currents, which = _distinct(np.asarray(current_ua))
        weights = series.pile_up.weights(series.events[:, None] * currents)[: len(series.terms)] * currents
        above = weights.transpose(1, 2, 0) @ series.terms.transpose(1, 0, 2)
        start = which * above.shape[-1]
        looked_up = Pairs(self.pairs.threshold_kev, start + self.pairs.low, start + self.pairs.high)
        return np.asarray(np.maximum(looked_up.bins(above.reshape(len(above), -1)), 0))


def _distinct(values: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Values that include each one given, and the index of each. Many whole numbers need no sorting."""
    lowest = values.min()
    steps = (values - lowest).astype(np.intp)
    if steps.max() < values.size and (steps + lowest == values).all():
        return lowest + np.arange(steps.max() + 1), steps
    return np.unique(values, return_inverse=True)
