"""The points that a calibration fits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, product
from typing import TypeVar

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.planning.calibrated import Parameters
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.plan import Plan
from px3ctl.radiography.points import Point

_LONGEST_S = 4.0
_MOST_COUNTS = 6000  # by the uncalibrated model, so that four times its flux still fits the counters
_NOISE_WIDTHS_KEV = 1, 2, 3, 5, 8, 12, 16
_NOISE_LEVELS = 40, 120, 360, 1000, 3000
_MIN_WINDOWS = 8
_LONGEST_SCAN_S = 2.0
# Shares of the current at the nominal count-rate limit, and of the highest current of the series.
_SCAN_SHARE = 0.2
_BEYOND_LIMIT = 1.5
_LINEARITY_SHARES = 0.0, 0.1, 0.2, 0.35, 0.6, 1.0

Item = TypeVar("Item")


@dataclass(frozen=True)
class Schedule:
    """In this order, from index 0."""

    locator: Point
    windows: list[Point]
    linearity: list[tuple[Point, ...]]
    """At each current in turn, the same few threshold pairs."""
    noise: list[Point]

    @property
    def points(self) -> list[Point]:
        return [self.locator, *self.windows, *chain(*self.linearity), *self.noise]

    def group(self, items: Sequence[Item]) -> tuple[list[Item], list[list[Item]], list[Item]]:
        """Of one item a point: the windows', a series for each linearity pair, and the noise points'."""
        rest = iter(items[1:])
        windows = list(islice(rest, len(self.windows)))
        by_current = [list(islice(rest, len(pairs))) for pairs in self.linearity]
        return windows, [list(series) for series in zip(*by_current, strict=True)], list(rest)


def schedule(experiment: Experiment, config: InstrumentConfig, plan: Plan) -> Schedule:
    """A calibration at the plan's voltage, focus and count mode, since that is where it will be used.

    Raises:
        InputError: If `calibration.threshold_kev` has too few values.
        LimitError: If the instrument cannot do what [calibration] asks.
    """
    voltage = experiment.calibration.voltage_kv or plan.voltage_kv
    power_ua = 1000 * (experiment.search.max_power_w or math.inf) / voltage
    lowest_ua = config.source.min_current_ua
    highest_ua = max(int(min(config.source.current_limit_ua(voltage, plan.focus), power_ua)), lowest_ua)
    thresholds = _thresholds(experiment, config, voltage)
    base = Settings(
        voltage_kv=voltage,
        current_ua=max(min(plan.current_ua, highest_ua), lowest_ua),
        exposure_s=1.0,
        low_kev=thresholds[0],
        high_kev=thresholds[-1],
        focus=plan.focus,
        count_mode=plan.count_mode,
    )
    try:
        config.check(replace(base, exposure_s=0.001))
    except LimitError as error:
        raise LimitError(f"{experiment.origin}: calibration: {error}") from None
    model = PhysicalModel(experiment, config, plan.count_mode, Parameters())

    reach_kev = min(voltage, thresholds[-1])
    split = replace(
        base,
        low_kev=max(round(0.5 * reach_kev), thresholds[0]),
        high_kev=max(round(0.75 * reach_kev), thresholds[1]),
    )
    # Pile-up would blur the scan, and the real dead time may be several times the nominal one.
    limit_ua = model.count_rate_limit_ua(voltage)
    scan_ua = max(min(base.current_ua, round(_SCAN_SHARE * limit_ua)), lowest_ua)
    scan = replace(base, high_kev=thresholds[1], current_ua=scan_ua)
    scan_s = min(base.current_ua / scan_ua, _LONGEST_SCAN_S)
    scan = exposed(scan, model, scan_s)
    top_ua = min(highest_ua, max(round(_BEYOND_LIMIT * limit_ua), base.current_ua, 4 * lowest_ua))
    contrasting = plan if plan.high_kev < voltage - 3 else split
    locator = replace(scan, low_kev=contrasting.low_kev, high_kev=contrasting.high_kev)
    frames = experiment.calibration.frames
    return Schedule(
        locator=Point(exposed(locator, model, scan_s), max(20, frames), 2 * frames),
        windows=[
            Point(replace(scan, low_kev=low, high_kev=high), frames, frames)
            for low, high in pairwise(thresholds)
        ],
        linearity=[
            tuple(Point(settings, frames, 0) for settings in pairs)
            for pairs in _linearity(base, split, model, top_ua)
        ],
        noise=[Point(settings, frames, 0) for settings in _noise(base, reach_kev, model, top_ua)],
    )


def exposed(settings: Settings, model: PhysicalModel, wanted_s: float = 1.0) -> Settings:
    """The settings with the wanted exposure, or as much of it as keeps the counters far from full."""
    per_second = model.counts_at(replace(settings, exposure_s=1.0), [])[0].max()
    seconds = min(
        wanted_s, _MOST_COUNTS / max(per_second, 1e-9), _LONGEST_S, model.config.detector.max_exposure_s
    )
    return replace(settings, exposure_s=max(math.floor(seconds * 1000 + 1e-6), 1) / 1000)


def _thresholds(experiment: Experiment, config: InstrumentConfig, voltage_kv: int) -> tuple[float, ...]:
    first = math.ceil(config.detector.min_threshold_kev)
    last = math.floor(min(voltage_kv + 3, config.detector.max_threshold_kev))
    thresholds = experiment.calibration.threshold_kev or tuple(map(float, range(first, last + 1)))
    if len(thresholds) <= _MIN_WINDOWS:
        raise InputError(
            f"{experiment.origin}: calibration.threshold_kev: needs more than {_MIN_WINDOWS} values"
        )
    return thresholds


def _linearity(
    base: Settings, split: Settings, model: PhysicalModel, highest_ua: int
) -> list[list[Settings]]:
    """Soft bins lose counts as the rate rises and hard ones gain them, so the series has both."""
    pairs = [split]
    if base.low_kev < split.low_kev - 4:
        pairs.append(replace(base, high_kev=round((base.low_kev + split.low_kev) / 2)))
    lowest_ua = model.config.source.min_current_ua
    rising = sorted({round(lowest_ua + share * (highest_ua - lowest_ua)) for share in _LINEARITY_SHARES})
    # Up and down again, so that a steady drift does not look like dead time.
    currents = [*rising, *rising[-2::-1]]
    return [[exposed(replace(pair, current_ua=current), model) for pair in pairs] for current in currents]


def _noise(base: Settings, reach_kev: float, model: PhysicalModel, highest_ua: int) -> list[Settings]:
    """Each width at several count levels and two energies, so that level, width and energy part company."""
    detector = model.config.detector
    lowest_ua = model.config.source.min_current_ua
    found = []
    for (step, level), width in product(enumerate(_NOISE_LEVELS), _NOISE_WIDTHS_KEV):
        position = 0.76 if step % 2 == 0 or level > 500 else 0.62
        high = max(round(position * reach_kev), math.ceil(detector.min_threshold_kev) + width)
        if high <= detector.max_threshold_kev:
            window = replace(base, low_kev=high - width, high_kev=high, current_ua=lowest_ua)
            dose_uas = level * lowest_ua / max(model.counts_at(window, [])[0, 0], 1e-9)
            current = max(round(min(2 * dose_uas, highest_ua)), lowest_ua)
            found.append(exposed(replace(window, current_ua=current), model, dose_uas / current))
    return sorted(dict.fromkeys(found), key=lambda settings: settings.current_ua)
