"""Current, exposure and frame counts at each point of a search, within the instrument's limits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import MAX_FRAMES, Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import FOCI, Focus, SourceSettings
from px3ctl.errors import LimitError
from px3ctl.physics.grid import Floats
from px3ctl.planning.plan import FieldOfView
from px3ctl.planning.rates import Rates

DEFAULT_EXPOSURE_S = 1.0
BLURS_IN_FEATURE = 3  # a feature of fewer loses contrast
_MS = 0.001


@dataclass(frozen=True)
class Dose:
    """Each field is one number, or an array over the points."""

    current_ua: Floats | float
    exposure_s: Floats | float
    flat_frames: Floats | float
    sample_frames: Floats | float
    feasible: NDArray[np.bool_]
    """Where the flats keep their headroom below the counter depth."""
    limit: str
    """What binds, except where `other_limit` does."""
    other_limit: str = ""
    other_binds: NDArray[np.bool_] | bool = False

    def at(self, point: int) -> tuple[int, float, int, int, str]:
        current, exposure, flats, samples, other = (
            np.broadcast_to(value, self.feasible.shape)[point]
            for value in (
                self.current_ua,
                self.exposure_s,
                self.flat_frames,
                self.sample_frames,
                self.other_binds,
            )
        )
        limit = self.other_limit if other else self.limit
        return int(current), round(float(exposure), 3), int(flats), int(samples), limit


def whole_ms(seconds: Floats) -> Floats:
    return np.asarray(np.floor(seconds / _MS + 1e-6) * _MS)


class DoseRule:
    """Turns the experiment's aim (an exposure, a count level or a time budget) into a Dose."""

    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        self.search, self.acquisition = experiment.search, experiment.acquisition
        self.source, self.detector = config.source, config.detector
        self.ceiling = self.detector.max_count * self.detector.count_headroom
        search, origin = self.search, f"{experiment.origin}: search"
        spots = self.source.spot_um
        self.foci = [
            focus
            for focus in FOCI
            if search.focus in (None, focus) and spots[focus] <= (search.max_spot_um or math.inf)
        ]
        if not self.foci:
            sizes = ", ".join(f"{focus} {size:g}" for focus, size in spots.items())
            raise LimitError(f"{origin}.max_spot_um: no allowed focus is that small ({sizes} µm)")
        self._default_foci = self._sharp_foci(experiment, config)
        if (
            search.current_ua
            and not self.source.min_current_ua <= search.current_ua <= self.source.max_current_ua
        ):
            raise LimitError(
                f"{origin}.current_ua: {search.current_ua} is outside the tube's "
                f"{self.source.min_current_ua} to {self.source.max_current_ua} µA"
            )
        if search.count_level and search.count_level > self.ceiling:
            raise LimitError(
                f"{origin}.count_level: {search.count_level:g} leaves no headroom below the counter depth; "
                f"the most is {self.ceiling:.0f}"
            )
        if search.exposure_s:
            try:
                self.detector.check_exposure(search.exposure_s)
            except LimitError as error:
                raise LimitError(f"{origin}: {error}") from None
        self.shortest_budget_s = 2 * ((search.exposure_s or _MS) + self.detector.readout_s)
        if search.time_budget_s and search.time_budget_s < self.shortest_budget_s - 1e-9:
            raise LimitError(
                f"{origin}.time_budget_s: one flat and one sample frame take {self.shortest_budget_s:g} s"
            )

    def _sharp_foci(self, experiment: Experiment, config: InstrumentConfig) -> list[Focus]:
        """Unless the experiment asks for a focus, or for a power that needs one, those that do not blur."""
        search = self.search
        if search.focus or search.max_spot_um or search.model == "paper":
            return self.foci
        sharp = [focus for focus in self.foci if is_sharp(experiment, config, focus)]
        asked_kv = max(search.voltage_kv) if search.voltage_kv else self.source.min_voltage_kv
        asked_w = asked_kv * (search.current_ua or 0) / 1000
        return sharp if asked_w <= max(self.source.power_w[focus] for focus in sharp) else self.foci

    @property
    def power_w(self) -> float:
        return self._power_of(self._default_foci)

    def _power_of(self, foci: list[Focus]) -> float:
        return min(max(self.source.power_w[focus] for focus in foci), self.search.max_power_w or math.inf)

    def allows(self, voltage_kv: int) -> bool:
        return (
            voltage_kv * (self.search.current_ua or self.source.min_current_ua) <= 1000 * self.power_w + 1e-6
        )

    def focus(self, voltage_kv: int, current_ua: int) -> Focus:
        """The finest focus that carries the power."""
        power_w = SourceSettings(voltage_kv, current_ua).power_w
        return next(
            (focus for focus in self.foci if power_w <= self.source.power_w[focus] + 1e-9), self.foci[-1]
        )

    def choose(self, voltage_kv: int, rates: Rates, current_share: float = 1.0) -> Dose:
        """`current_share` holds the current below the highest allowed, to lessen the dead time."""
        current, limit = self._highest_current(voltage_kv, rates)
        if current_share < 1:
            current = max(round(current * current_share), self.source.min_current_ua)
            limit = "dead time"
        per_second = rates.fuller_per_s(current)
        frames = float(self.acquisition.flat_frames), float(self.acquisition.sample_frames)
        search = self.search
        if search.count_level or (search.time_budget_s and not search.exposure_s):
            longest = whole_ms(np.minimum((search.count_level or self.ceiling) / per_second, 1e9))
            capped = longest > self.detector.max_exposure_s
            exposure = np.clip(longest, _MS, whole_ms(np.asarray(self.detector.max_exposure_s)))
            feasible = per_second * exposure <= self.ceiling * (1 + 1e-9)
            if search.count_level:
                return Dose(current, exposure, *frames, feasible, limit, "exposure", capped)
            exposure, total = self._fill_budget(exposure)
            return Dose(current, exposure, *_split(total, rates), feasible, limit)

        exposure_s = search.exposure_s or DEFAULT_EXPOSURE_S
        overflows = per_second * exposure_s > self.ceiling
        currents: Floats | float = current
        feasible = ~overflows
        if overflows.any() and not search.current_ua:
            currents = self._within_depth(rates, current, self.ceiling / exposure_s)
            feasible = rates.fuller_per_s(currents) * exposure_s <= self.ceiling
        flats, samples = _split(self._frames_in_budget(exposure_s), rates) if search.time_budget_s else frames
        return Dose(currents, exposure_s, flats, samples, feasible, limit, "counter depth", overflows)

    def _within_depth(self, rates: Rates, highest_ua: int, most_per_s: float) -> Floats:
        """At each point, the highest current at which the fuller bin stays within a count rate."""
        currents = np.full(rates.pairs.low.size, float(self.source.min_current_ua))
        for power in reversed(range((highest_ua - self.source.min_current_ua).bit_length())):
            trial = np.minimum(currents + 2**power, highest_ua)
            currents = np.where(rates.fuller_per_s(trial) <= most_per_s, trial, currents)
        return currents

    def splits(self, current_ua: int, exposure_s: float, rates: Rates) -> Dose:
        """Ways to spend the time budget at one point, from the frames that `choose` gave it."""
        budget, readout = self.search.time_budget_s or 0.0, self.detector.readout_s
        if self.search.exposure_s:
            totals = np.array([self._frames_in_budget(exposure_s)])
        else:
            longest = min(self.ceiling / rates.counts(current_ua, 1.0)[0].max(), self.detector.max_exposure_s)
            fewest = min(max(math.ceil(budget / (longest + readout)), 2), MAX_FRAMES)
            totals = np.arange(fewest, min(fewest + 20, MAX_FRAMES) + 1)
            totals = totals[budget / totals >= readout + _MS - 1e-9]
        total = np.repeat(totals, 99)
        samples = np.clip(np.round(total * np.tile(np.arange(1, 100) / 100, totals.size)), 1, total - 1)
        exposure = self.search.exposure_s or whole_ms(np.minimum(budget / total - readout, longest))
        return Dose(current_ua, exposure, total - samples, samples, np.ones(total.size, dtype=bool), "")

    def _highest_current(self, voltage_kv: int, rates: Rates) -> tuple[int, str]:
        if self.search.current_ua:
            return self.search.current_ua, "none"
        dead = self.detector.max_dead_fraction
        bounds = {
            "current": self.source.max_current_ua,
            "power": 1000 * self._power_of(self.foci) / voltage_kv,
            "focus": 1000 * self.power_w / voltage_kv,
            "count rate": dead / (1 - dead) / max(rates.busy, 1e-300),
        }
        limit = min(bounds, key=lambda name: bounds[name])
        return max(math.floor(bounds[limit] + 1e-9), self.source.min_current_ua), limit

    def _frames_in_budget(self, exposure_s: float) -> float:
        fitting = (self.search.time_budget_s or 0.0) / (exposure_s + self.detector.readout_s)
        return float(min(math.floor(fitting + 1e-9), MAX_FRAMES))

    def _fill_budget(self, longest_s: Floats) -> tuple[Floats, Floats]:
        budget, readout = self.search.time_budget_s or 0.0, self.detector.readout_s
        # Enough frames to split finely, as long as their readout takes under 1 % of the time.
        preferred = np.clip(0.01 * budget // max(readout, _MS), 2, 20)
        total = np.clip(np.ceil(budget / (longest_s + readout)), preferred, self._frames_in_budget(_MS))
        return whole_ms(np.minimum(budget / total - readout, longest_s)), total


def _split(total: Floats | float, rates: Rates) -> tuple[Floats, Floats]:
    """Flat and sample frames. The variance 1 / (T n_s) + 1 / n_f is least at n_s / n_f = 1 / √T."""
    transmission = np.clip(rates.bins[1:] / np.maximum(rates.bins[0], 1e-300), 1e-12, 1).mean(axis=(0, 1))
    samples = np.clip(np.round(total / (1 + np.sqrt(transmission))), 1, total - 1)
    return total - samples, samples


def is_sharp(experiment: Experiment, config: InstrumentConfig, focus: Focus) -> bool:
    """Whether a focus blurs neither the pixel nor the smallest feature. The finest always passes."""
    view = FieldOfView.of(config, focus)
    is_finest = config.source.spot_um[focus] == min(config.source.spot_um.values())
    return is_finest or view.blur_um <= min(view.pixel_um, smallest_feature_um(experiment) / BLURS_IN_FEATURE)


def smallest_feature_um(experiment: Experiment) -> float:
    """The smallest one in a matrix. The thickness of a plate or a stripe is no size in the image."""
    sample = experiment.sample
    if sample.matrix is None or sample.shape == "slabs":
        return math.inf
    return 1000 * min(layer.thickness_mm for layer in sample.materials.values())
