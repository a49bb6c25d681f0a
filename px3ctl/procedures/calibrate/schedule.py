"""The points that a calibration measures."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.planning.model import Parameters, PhysicalModel
from px3ctl.planning.plan import Plan
from px3ctl.procedures.points.measured import Point

_MOST_COUNTS = 6000  # by the uncalibrated model, so that four times its flux still fits the counters
_LONGEST_S = 4.0
_NOISE_WIDTHS_KEV = 1, 2, 3, 5, 8, 12, 16
_NOISE_LEVELS = 40, 120, 360, 1000, 3000
_MIN_WINDOWS = 8


@dataclass(frozen=True)
class Schedule:
    """In this order, from index 0."""

    locator: Point
    windows: list[Point]
    linearity: list[Point]
    noise: list[Point]

    @property
    def points(self) -> list[Point]:
        return [self.locator, *self.windows, *self.linearity, *self.noise]

    def indices(self) -> tuple[range, range, range]:
        """Of the windows, the linearity points and the noise points."""
        a, b, c, d = np.cumsum([1, len(self.windows), len(self.linearity), len(self.noise)]).tolist()
        return range(a, b), range(b, c), range(c, d)


def schedule(experiment: Experiment, config: InstrumentConfig, plan: Plan) -> Schedule:
    """A calibration at the plan's voltage, focus and count mode, since that is where it will be used."""
    options, detector = experiment.calibration, config.detector
    voltage = options.voltage_kv or plan.voltage_kv
    power_ua = 1000 * (experiment.search.max_power_w or math.inf) / voltage
    highest = int(min(config.source.current_limit_ua(voltage, plan.focus), power_ua))
    lowest = config.source.min_current_ua
    top = math.floor(min(voltage + 3, detector.max_threshold_kev))
    thresholds = options.threshold_kev or tuple(
        map(float, range(math.ceil(max(15, detector.min_threshold_kev)), top + 1))
    )
    if len(thresholds) <= _MIN_WINDOWS:
        raise InputError(
            f"{experiment.origin}: calibration.threshold_kev: needs more than {_MIN_WINDOWS} values"
        )
    base = Settings(
        voltage_kv=voltage,
        current_ua=max(min(plan.current_ua, highest), lowest),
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

    def exposed(settings: Settings, wanted_s: float) -> Settings:
        per_second = model.counts_at(replace(settings, exposure_s=1.0), [])[0].max()
        seconds = min(wanted_s, _MOST_COUNTS / max(per_second, 1e-9), _LONGEST_S, detector.max_exposure_s)
        return replace(settings, exposure_s=max(math.floor(seconds * 1000 + 1e-6), 1) / 1000)

    reach = min(voltage, thresholds[-1])
    split = replace(
        base, low_kev=max(round(0.5 * reach), thresholds[0]), high_kev=max(round(0.75 * reach), thresholds[1])
    )
    usable = plan.high_kev < voltage - 3
    locator = exposed(replace(base, low_kev=plan.low_kev, high_kev=plan.high_kev) if usable else split, 1.0)
    scan = exposed(replace(base, high_kev=thresholds[1]), 1.0)
    windows = [replace(scan, low_kev=low, high_kev=high) for low, high in pairwise(thresholds)]

    # Up and down again, so that a steady drift does not look like dead time.
    currents = sorted({round(current) for current in np.linspace(lowest, max(highest, lowest), 5)})
    linearity = [
        exposed(replace(split, current_ua=current), 1.0) for current in (*currents, *currents[-2::-1])
    ]

    # Each width at several count levels and two energies, so that level, width and energy part company.
    noise = []
    for (step, level), width in product(enumerate(_NOISE_LEVELS), _NOISE_WIDTHS_KEV):
        high = max(
            round((0.62, 0.76)[step % 2 == 0 or level > 500] * reach),
            math.ceil(detector.min_threshold_kev) + width,
        )
        if high <= detector.max_threshold_kev:
            window = replace(base, low_kev=high - width, high_kev=high, current_ua=lowest)
            dose_uas = level * lowest / max(model.counts_at(window, [])[0, 0], 1e-9)
            current = max(round(min(2 * dose_uas, highest)), lowest)
            noise.append(exposed(replace(window, current_ua=current), dose_uas / current))
    frames = options.frames
    return Schedule(
        Point(locator, max(20, frames), frames),
        [Point(settings, frames, frames) for settings in windows],
        [Point(settings, frames, 0) for settings in linearity],
        [Point(settings, frames, 0) for settings in sorted(dict.fromkeys(noise), key=lambda s: s.current_ua)],
    )
