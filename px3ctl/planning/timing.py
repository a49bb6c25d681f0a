"""Spending a scan's time: on views, exposures and flats, after readout, motion and threshold changes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import MAX_FRAMES, Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import LimitError
from px3ctl.physics.grid import Floats
from px3ctl.planning.limits import whole_ms
from px3ctl.processing.geometry import Cone

RING_DILUTION = 6.5
"""Noise in the flats is the same in every view. At r voxels from the axis, it counts as if spread over only
this many times r views."""
_MS = 0.001
_MOST_OVERHEAD = 0.2
_FILL = 0.8  # of the planned counter depth: a further frame costs little, and a brighter beam stops the scan
_FEWEST_VIEWS = 16
_FEWEST_FLATS = 5  # their median vouches for each count
_FLAT_COUNTS = 200
_TEST_S = 1 / 16  # of an exposure, for the overflow test


@dataclass(frozen=True, kw_only=True)
class Demand:
    """What the threshold pairs ask of the time. Arrays are by pair."""

    shares: Floats
    open_per_s: Floats
    """Counts in the open beam, shape (pair, bin)."""
    transmission: float
    fixed_s: float | None = None
    """A frame's exposure, where the user has set it."""


@dataclass(frozen=True, kw_only=True)
class Timetable:
    projections: int
    frame_s: Floats
    frames: NDArray[np.int64]
    flat_frames: int

    @property
    def exposure_s(self) -> Floats:
        return np.asarray(self.frame_s * self.frames)


class Scheduler:
    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        self._experiment = experiment
        self._scan = experiment.scan
        self._config = config
        self.cone = Cone.of(config, self._scan.binning)
        width_mm = experiment.sample.width_mm if experiment.sample.matrix else math.inf
        self.diameter = min(width_mm / self.cone.voxel_mm, self.cone.columns)
        """Of the sample, in voxels."""

    @property
    def sharp_views(self) -> int:
        """With this many, the rays of all views lie about two voxels apart at the sample's rim."""
        return max(4 * math.ceil(math.pi / 2 * self.diameter / 4), _FEWEST_VIEWS)

    def duration_s(self, table: Timetable) -> float:
        """Of one volume, from the first setting until the sample is turned back."""
        config = self._config
        scan = self._scan
        readout_s = config.detector.readout_s
        changes_s = (table.frames.size - 1) * config.detector.threshold_change_s
        view_s = table.exposure_s.sum() + self._idle_s(table.frames.size, int(table.frames.sum()))
        # After each turn the sample is turned back.
        turn_s = 2 * abs(scan.range_deg) * (1 - 1 / table.projections) / config.stage.rotation_deg_s
        flats_s = table.flat_frames * (table.frame_s + readout_s).sum() + changes_s
        tests_s = (_TEST_S * table.frame_s + 2 * (readout_s + _MS)).sum() + changes_s
        series = scan.flat_series(table.projections)
        # The sample leaves the beam for each series and returns, except after the last step.
        moves = 2 * series - (scan.flats == "both") + len(scan.vertical_mm)
        return float(
            config.source.settle_s
            + tests_s
            + scan.heights * (table.projections * view_s + turn_s)
            + series * flats_s
            + moves * config.stage.move_s
        )

    def as_given(self, demand: Demand) -> Timetable:
        """Without a budget, the pairs share the frames that `[acquisition]` gives a view."""
        frames = self._experiment.acquisition
        view_s = (demand.fixed_s or 1.0) * frames.sample_frames
        table = self._table(demand, self._scan.projections or 1, view_s)
        return Timetable(**{**vars(table), "flat_frames": frames.flat_frames})

    def shortest_s(self, demand: Demand) -> float:
        return self.duration_s(self._table(demand, self._scan.projections or self._fewest_views, 0.0))

    def within(self, demand: Demand, budget_s: float) -> Timetable:
        """The longest exposures that keep to the budget.

        Raises:
            LimitError: Even the shortest do not.
        """
        if budget_s < (shortest_s := self.shortest_s(demand)):
            views = self._scan.projections or self._fewest_views
            raise LimitError(
                f"{self._experiment.origin}: scan.time_budget_s: {views} views take "
                f"{math.ceil(shortest_s)} s at the shortest exposure; allow more time, or give fewer views"
            )
        views = self._scan.projections or self._affordable_views(demand, budget_s)
        too_long_s = budget_s / views
        view_s = 0.0
        while too_long_s - view_s > max(_MS / 2, 1e-4 * view_s):
            trial_s = (view_s + too_long_s) / 2
            if self.duration_s(self._table(demand, views, trial_s)) <= budget_s:
                view_s = trial_s
            else:
                too_long_s = trial_s
        # Whole frames of a fixed exposure leave time over, which further views can use.
        while demand.fixed_s and not self._scan.projections and views + 4 <= MAX_FRAMES:
            if self.duration_s(self._table(demand, views + 4, view_s)) > budget_s:
                break
            views += 4
        return self._table(demand, views, view_s)

    @property
    def _fewest_views(self) -> int:
        return max(4 * (self.sharp_views // 16), _FEWEST_VIEWS)

    def _affordable_views(self, demand: Demand, budget_s: float) -> int:
        """Enough for a sharp volume, unless their readout and motion would eat the budget."""
        pairs = demand.shares.size
        idle_s = self._scan.heights * self._idle_s(pairs, pairs)
        views = min(self.sharp_views, 4 * math.floor(_MOST_OVERHEAD * budget_s / max(idle_s, _MS) / 4))
        while views > self._fewest_views and self.duration_s(self._table(demand, views, 0.0)) > budget_s:
            views -= 4
        return max(views, self._fewest_views)

    def _idle_s(self, pairs: int, frames: int) -> float:
        """In each view. It starts with the thresholds that the last one ended with."""
        detector = self._config.detector
        changes_s = (pairs - 1) * detector.threshold_change_s
        return frames * detector.readout_s + changes_s + self._config.stage.settle_s

    def _table(self, demand: Demand, views: int, view_s: float) -> Timetable:
        detector = self._config.detector
        wanted_s = demand.shares * view_s
        if demand.fixed_s:
            frames = np.maximum(np.floor(wanted_s / demand.fixed_s + 1e-9), 1)
            frame_s = np.full(frames.size, demand.fixed_s)
        else:
            ceiling = (
                self._experiment.search.count_level or _FILL * detector.max_count * detector.count_headroom
            )
            longest_s = np.minimum(ceiling / demand.open_per_s.max(axis=1), detector.max_exposure_s)
            frames = np.maximum(np.ceil(wanted_s / np.maximum(whole_ms(longest_s), _MS)), 1)
            frame_s = np.maximum(whole_ms(wanted_s / frames), _MS)
        return Timetable(
            projections=views,
            frame_s=frame_s,
            frames=frames.astype(np.int64),
            flat_frames=self._flat_frames(demand, views, frame_s, float(frames.mean())),
        )

    def _flat_frames(self, demand: Demand, views: int, frame_s: Floats, frames: float) -> int:
        """The variance goes as (1 + a views / flats) / views, so the best share of flats is √a."""
        series = self._scan.flat_series(views)
        share = math.sqrt(demand.transmission / (RING_DILUTION * self.diameter / 4))
        best = share * views * frames / series
        # A flat of few counts cannot tell a weak pixel from a sound one.
        enough = _FLAT_COUNTS / float((demand.open_per_s.sum(axis=1) * frame_s).min())
        return min(max(math.ceil(max(best, min(enough, 4 * best))), _FEWEST_FLATS), MAX_FRAMES)
