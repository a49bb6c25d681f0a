"""How long steps take, and how a scan spends its time on views, exposures and flats."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import LONGEST_S, MAX_FRAMES, Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import LimitError
from px3ctl.physics.grid import Floats
from px3ctl.planning.limits import MILLISECOND, count_ceiling, whole_ms
from px3ctl.planning.steps import Step, overflow_tests, volume_steps
from px3ctl.processing.geometry import Cone

RING_DILUTION = 6.5
"""Noise in the flats is the same in every view. At r voxels from the axis, it counts as if spread over only
this many times r views."""
_MOST_OVERHEAD = 0.2
_FILL = 0.8  # of the planned counter depth: a further frame costs little, and a brighter beam stops the scan
_FEWEST_VIEWS = 16
_FEWEST_FLATS = 5  # their median vouches for each count
_FLAT_COUNTS = 200
_TEST_SHARE = 1 / 16  # of an exposure, for the overflow test
_TIME_PRECISION = 1.003


@dataclass(frozen=True)
class Duration:
    beam_s: float
    """With X-rays on."""
    total_s: float


def frames_s(frames: int, exposure_s: float, config: InstrumentConfig) -> float:
    """Exposure and readout."""
    return frames * (exposure_s + config.detector.readout_s)


def step_s(step: Step, config: InstrumentConfig) -> float:
    """Of the frames of a step that has its settings."""
    if step.settings is None or step.kind == "rest":
        return 0.0
    if step.kind == "test":
        return _test_s(step.settings.exposure_s, config)
    return frames_s(step.frames, step.settings.exposure_s, config)


def duration(steps: Iterable[Step], config: InstrumentConfig) -> Duration:
    """Of steps that have their settings, as the executor carries them out.

    The first settings are taken to be in force, and the sample to stand at the first angle. Whether it is in
    the beam, and how high, is unknown, so the first move of each kind counts.
    """
    ramp_s = config.source.settle_s
    state = _InstrumentState(config)
    beam_s = 0.0
    total_s = 0.0
    is_on = False
    for step in steps:
        wait_s = step.start_s - total_s
        is_on = is_on and step.needs_beam and (step.keep_beam or wait_s <= ramp_s)
        ramps = step.needs_beam and (not is_on or state.changes_source(step))
        # The instrument gets ready while it waits.
        ready_s = max(state.approach_s(step) + ramps * ramp_s, wait_s)
        exposing_s = step_s(step, config)
        if step.needs_beam:
            beam_s += (ready_s if is_on else ramp_s) + exposing_s
        total_s += ready_s + exposing_s
        is_on = step.needs_beam
    return Duration(beam_s, total_s)


def shortest_time_s(achieved: Callable[[float], float], least_s: float) -> float | None:
    """The shortest time from `least_s` up, to 0.3 %, that meets a target. None if LONGEST_S does not.

    `achieved` gives the signal over noise in a time, as a share of the target's.
    """
    too_short_s = enough_s = least_s
    while (share := achieved(enough_s)) < 1:
        if enough_s >= LONGEST_S:
            return None
        too_short_s = enough_s
        # It grows as the square root of the time, or faster while readout dominates.
        enough_s = min(enough_s * (max(1.1 / share**2, 2) if share else 100), LONGEST_S)
    while enough_s > _TIME_PRECISION * too_short_s:
        trial_s = math.sqrt(too_short_s * enough_s)
        if achieved(trial_s) >= 1:
            enough_s = trial_s
        else:
            too_short_s = trial_s
    return enough_s


def _test_s(exposure_s: float, config: InstrumentConfig) -> float:
    """The most that an overflow test takes: the shortest frame, and then a longer one."""
    longer_s = max(round(_TEST_SHARE * exposure_s, 3), MILLISECOND)
    return frames_s(1, MILLISECOND, config) + frames_s(1, longer_s, config)


@dataclass
class _InstrumentState:
    """Where the steps so far have left the instrument. None is unknown."""

    config: InstrumentConfig
    settings: Settings | None = None
    sample_in: bool | None = None
    angle_deg: float | None = None
    vertical_mm: float | None = None

    def changes_source(self, step: Step) -> bool:
        """A new count mode, too, since the beam pauses for it."""
        old, new = self.settings, step.settings
        if old is None or new is None or old is new:
            return False
        return (old.source, old.count_mode) != (new.source, new.count_mode)

    def approach_s(self, step: Step) -> float:
        """Go on to a step, and return the time of its threshold change and its moves."""
        stage = self.config.stage
        seconds = 0.0
        old, new = self.settings, step.settings
        if old and new and (old.low_kev, old.high_kev) != (new.low_kev, new.high_kev):
            seconds += self.config.detector.threshold_change_s
        self.settings = new or old
        if step.needs_beam and self.sample_in != (step.kind == "sample"):
            seconds += stage.move_s
            self.sample_in = step.kind == "sample"
        if step.vertical_mm not in (None, self.vertical_mm):
            seconds += stage.move_s
            self.vertical_mm = step.vertical_mm
        if step.angle_deg is not None:
            if self.angle_deg is not None and self.angle_deg != step.angle_deg:
                seconds += abs(step.angle_deg - self.angle_deg) / stage.rotation_deg_s + stage.settle_s
            self.angle_deg = step.angle_deg
        return seconds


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
    """The views and frames of a scan. Arrays are by threshold pair."""

    projections: int
    frame_s: Floats
    frames: NDArray[np.int64]
    flat_frames: int

    @property
    def exposure_s(self) -> Floats:
        return np.asarray(self.frame_s * self.frames)


class Scheduler:
    """Fits the timetable of a scan to its time."""

    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        self._experiment = experiment
        self._scan = experiment.scan
        self._config = config
        self.cone = Cone.of(config, self._scan.binning)
        width_mm = experiment.sample.width_mm if experiment.sample.matrix else math.inf
        self.diameter = min(width_mm / self.cone.voxel_mm, self.cone.columns)
        """Of the sample, in voxels."""
        self._idle_s = cache(self._walked_idle_s)

    @property
    def sharp_views(self) -> int:
        """With this many, the rays of all views lie about two voxels apart at the sample's rim."""
        return max(4 * math.ceil(math.pi / 2 * self.diameter / 4), _FEWEST_VIEWS)

    def duration_s(self, table: Timetable) -> float:
        """The `duration` of one volume, from the overflow tests until the sample is turned back."""
        config = self._config
        views = table.projections
        flats = self._scan.flat_series(views) * table.flat_frames
        seconds = self._scan_idle_s(table.frames.size, views)
        for frames, frame_s in zip(table.frames.tolist(), table.frame_s.round(3).tolist(), strict=True):
            seconds += frames_s(self._scan.heights * views * frames + flats, frame_s, config)
            seconds += _test_s(frame_s, config)
        return round(seconds, 6)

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
        while too_long_s - view_s > max(MILLISECOND / 2, 1e-4 * view_s):
            trial_s = (view_s + too_long_s) / 2
            if self.duration_s(self._table(demand, views, trial_s)) <= budget_s:
                view_s = trial_s
            else:
                too_long_s = trial_s
        # Whole frames of a fixed exposure leave time over, which further views can use.
        if demand.fixed_s and not self._scan.projections:
            views = self._most_views(demand, views, MAX_FRAMES, view_s, budget_s)
        return self._table(demand, views, view_s)

    @property
    def _fewest_views(self) -> int:
        return max(4 * (self.sharp_views // 16), _FEWEST_VIEWS)

    def _affordable_views(self, demand: Demand, budget_s: float) -> int:
        """Enough for a sharp volume, unless their readout and motion would eat the budget."""
        pairs = demand.shares.size
        overhead_s = frames_s(self._scan.heights * pairs, 0.0, self._config) + self._view_idle_s(pairs)
        most = min(
            self.sharp_views, 4 * math.floor(_MOST_OVERHEAD * budget_s / max(overhead_s, MILLISECOND) / 4)
        )
        return self._most_views(demand, self._fewest_views, most, 0.0, budget_s)

    def _most_views(self, demand: Demand, fewest: int, most: int, view_s: float, budget_s: float) -> int:
        """The most that keep to the budget, in steps of four; `fewest` if no more do."""
        more = range(fewest + 4, most + 1, 4)
        steps = bisect(more, budget_s, key=lambda views: self.duration_s(self._table(demand, views, view_s)))
        return fewest + 4 * steps

    def _scan_idle_s(self, pairs: int, views: int) -> float:
        """All the time between a volume's frames.

        Every further view adds the same, and so does every further series of flats. So it is enough to go
        through scans of two and three views, which keeps a search quick however many there are.
        """
        scan = self._scan
        span_deg = scan.range_deg * (views - 1) / views
        further_flats = (views - 1) // scan.flats_every if scan.flats_every else 0
        ends_deg = (0.0, scan.range_deg)
        flats_s = self._idle_s(pairs, ends_deg, 1) - self._idle_s(pairs, ends_deg, None)
        further_s = max(views - 2, 0) * self._view_idle_s(pairs) + further_flats * flats_s
        return self._idle_s(pairs, (0.0, span_deg)[:views], None) + further_s

    def _view_idle_s(self, pairs: int) -> float:
        """What a further view adds, at all heights together."""
        end_deg = self._scan.range_deg
        with_it_s = self._idle_s(pairs, (0.0, end_deg / 2, end_deg), None)
        return round(with_it_s - self._idle_s(pairs, (0.0, end_deg), None), 12)

    def _walked_idle_s(self, pairs: int, angles_deg: tuple[float, ...], flats_every: int | None) -> float:
        """The time between the frames of a small scan. Only the changes of its settings matter."""
        settings = Settings(voltage_kv=0, current_ua=0, exposure_s=0, low_kev=0, high_kev=0)
        view = [Step("sample", settings=replace(settings, high_kev=pair)) for pair in range(pairs)]
        scan = self._scan.model_copy(update={"flats_every": flats_every})
        volume = volume_steps(scan, view, 1, angles_deg)
        steps = [*overflow_tests(volume), *volume, Step("rest", angle_deg=angles_deg[0])]
        return duration(steps, self._config).total_s - sum(step_s(step, self._config) for step in steps)

    def _table(self, demand: Demand, views: int, view_s: float) -> Timetable:
        detector = self._config.detector
        wanted_s = demand.shares * view_s
        if demand.fixed_s:
            frames = np.maximum(np.floor(wanted_s / demand.fixed_s + 1e-9), 1)
            frame_s = np.full(frames.size, demand.fixed_s)
        else:
            ceiling = self._experiment.search.count_level or _FILL * count_ceiling(self._config)
            longest_s = np.minimum(ceiling / demand.open_per_s.max(axis=1), detector.max_exposure_s)
            frames = np.maximum(np.ceil(wanted_s / np.maximum(whole_ms(longest_s), MILLISECOND)), 1)
            frame_s = np.maximum(whole_ms(wanted_s / frames), MILLISECOND)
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
