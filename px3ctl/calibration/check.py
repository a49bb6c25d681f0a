"""A calibration's check of itself, at settings that it did not fit."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from px3ctl.calibration.readings import PointReading, read_all
from px3ctl.calibration.schedule import Schedule, exposed
from px3ctl.config.calibration import Basis, Calibration, CheckedPoint, Estimate, SelfCheck
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES, signed_cnr
from px3ctl.planning.calibrated import scan_covers
from px3ctl.planning.cnr.optimizer import find_optimum
from px3ctl.planning.limits import Limits, search_axes
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.plan import Plan, plain_settings
from px3ctl.planning.statistics import Counts, PhysicalPrediction
from px3ctl.radiography.points import MeasuredPoint, Point, SampleRegions

MOST_POINTS = 7
"""Six at first, and one more if the check changes what plans rest on."""

_FRAMES_FACTOR = 3
_VOLTAGE_STEP_KV = 20
_USUAL_MISS = 0.02
_UNFITTED_KEV = 0.5  # from the scan's whole keV


def voltages_to_check(experiment: Experiment, config: InstrumentConfig) -> tuple[int, ...]:
    """The voltages that the experiment allows, and which the check keeps to."""
    if experiment.settings:
        return (experiment.settings.voltage_kv,)
    return search_axes(experiment, config)[0]


def with_focus(settings: Settings, experiment: Experiment, config: InstrumentConfig) -> Settings:
    """In the focus that a plan of the experiment would have at this power."""
    return replace(settings, focus=Limits(experiment, config).focus(settings.voltage_kv, settings.current_ua))


def check_frames(experiment: Experiment) -> int:
    return _FRAMES_FACTOR * experiment.calibration.frames


def points_to_check(
    calibration: Calibration,
    experiment: Experiment,
    config: InstrumentConfig,
    schedule: Schedule,
    before: Plan,
) -> list[Point]:
    """The calibrated plans, the plan from `before`, and settings around them with unfitted thresholds."""
    plans = calibrated_plans(calibration, experiment, config)
    centre = next((plan for plan in plans if plan.voltage_kv == schedule.locator.settings.voltage_kv), None)
    around = plain_settings(centre or schedule.locator.settings)
    # The low threshold moves down, or up where it is at the detector's floor.
    has_room = around.low_kev - 3 * _UNFITTED_KEV >= config.detector.min_threshold_kev
    step_kev = -_UNFITTED_KEV if has_room else _UNFITTED_KEV
    resized = replace(around, low_kev=around.low_kev + 3 * step_kev, high_kev=around.high_kev + _UNFITTED_KEV)
    dimmer = replace(
        around,
        current_ua=max(round(0.4 * around.current_ua), config.source.min_current_ua),
        low_kev=around.low_kev + step_kev,
        high_kev=around.high_kev + step_kev,
    )
    others = [before, resized, dimmer, *_at_another_voltage(around, experiment, config)]
    if not (experiment.settings or experiment.search.current_ua):
        model = PhysicalModel(experiment, _calibrated(config, calibration), around.count_mode)
        others = [_within_count_rate(settings, model) for settings in others]
    return _points([*plans, *others], calibration, experiment, config)


def point_still_to_check(
    calibration: Calibration, experiment: Experiment, config: InstrumentConfig
) -> list[Point]:
    """The plan of a checked calibration, unless the check has covered it."""
    if calibration.check is None or any(point.is_plan for point in calibration.check.points):
        return []
    return _points(calibrated_plans(calibration, experiment, config)[:1], calibration, experiment, config)


def calibrated_plans(
    calibration: Calibration, experiment: Experiment, config: InstrumentConfig
) -> list[Plan]:
    """The best plan, and the best of the other allowed modalities. Empty where no setting is valid."""
    physical = experiment.replace(search={"model": "physical"})
    try:
        optimum = find_optimum(physical, _calibrated(config, calibration), advise=False)
    except InputError:
        return []
    rivals = [plan for plan in optimum.by_modality.values() if plan.modality != optimum.best.modality]
    return [optimum.best, *sorted(rivals, key=lambda plan: plan.cnr)[-1:]]


def checked(
    calibration: Calibration,
    experiment: Experiment,
    config: InstrumentConfig,
    layout: SampleRegions,
    points: Sequence[MeasuredPoint],
) -> Calibration:
    """The calibration with the error that each basis of a prediction makes at these points."""
    max_count = config.detector.max_count
    readings, _ = read_all(points, layout, max_count, calibration.counter_errors(max_count))
    comparison = _CnrComparison(calibration, experiment, config, layout)
    with np.errstate(all="ignore"):
        results = [result for reading in readings if (result := comparison.point(reading))]
    if not results:
        return _warned(
            calibration, "the calibration could not check itself: too few counts at its check points"
        )
    errors = {basis: _error(results, basis) for basis in comparison.models}
    check = SelfCheck(
        points=tuple(results), cnr_error={basis: found for basis, found in errors.items() if found}
    )
    calibration = calibration.model_copy(update={"check": check})

    # Only now is it known what plans rest on, and so which point is the plan's.
    plan = next(iter(calibrated_plans(calibration, experiment, config)), None)
    marked = [point.model_copy(update={"is_plan": _same_settings(point, plan)}) for point in results]
    calibration = calibration.model_copy(update={"check": check.model_copy(update={"points": tuple(marked)})})
    if check.failed:
        error = check.cnr_error["fit"].value
        return _warned(calibration, f"the fit is {error:.0%} off the CNR at settings that it did not see")
    return calibration


class _CnrComparison:
    """Sets measured beside predicted CNR. Without both regions, an absorption of 10 % stands in for them."""

    def __init__(
        self,
        calibration: Calibration,
        experiment: Experiment,
        config: InstrumentConfig,
        layout: SampleRegions,
    ) -> None:
        mode = calibration.conditions.count_mode
        config = _calibrated(config, calibration)
        bases: list[Basis] = ["fit", "nominal"]
        if scan_covers(experiment, config, mode):
            bases.append("measured")
        self.models = {basis: PhysicalModel(experiment, config, mode, basis=basis) for basis in bases}
        self._plans = calibrated_plans(calibration, experiment, config)
        self._voltage_kv = calibration.conditions.voltage_kv
        self._frames = experiment.acquisition
        pinned = experiment.settings and experiment.settings.modality
        self._modalities = [pinned] if pinned else experiment.search.modalities
        names = [name for name in experiment.sample.contrast if name in layout.regions]
        names = names if len(names) == 2 else []
        self._rows = [list(layout.regions).index(name) for name in names]
        self._layers = [layout.path(experiment.sample, name) for name in names]

    def point(self, reading: PointReading) -> CheckedPoint | None:
        """None where the counts are too few for a CNR."""
        counts = np.vstack([reading.level, reading.level * reading.transmission[self._rows]])
        measured = {name: self._cnr(name, counts, reading, measured=True) for name in self._modalities}
        planned = [plan.modality for plan in self._plans if _same_settings(reading.actual, plan)]
        modality = planned[0] if planned else max(measured, key=lambda name: np.nan_to_num(measured[name]))
        predicted = {
            basis: self._cnr(modality, model.counts_at(reading.actual, self._layers), reading)
            for basis, model in self.models.items()
            if basis != "measured" or reading.actual.voltage_kv == self._voltage_kv
        }
        uncertainty = self._uncertainty(modality, counts, reading)
        if not (measured[modality] > 0 and np.isfinite([uncertainty, *predicted.values()]).all()):
            return None
        return CheckedPoint(
            **asdict(plain_settings(reading.actual)),
            modality=modality,
            measured_cnr=Estimate(value=measured[modality], uncertainty=uncertainty),
            predicted_cnr=predicted,
        )

    def _cnr(self, modality: str, counts: Floats, reading: PointReading, *, measured: bool = False) -> float:
        """For the experiment's frames, from counts (path, bin). The noise is the law's, or as `measured`."""
        if len(counts) == 1:
            counts = counts * np.array([[1.0], [1.0], [0.9]])
            modality = "ABS"
        width_kev = np.array([reading.actual.high_kev - reading.actual.low_kev, np.inf])
        model = self.models["fit"]
        fano = model.noise.fano(counts, width_kev) if model.noise else np.ones_like(counts)
        spacing = model.spacing_s / reading.actual.exposure_s
        if measured:
            fano = fano * np.fmax(reading.gamma**2 + spacing * counts[0], 1) / fano[0]
        frames = self._frames.flat_frames, self._frames.sample_frames, self._frames.sample_frames
        flat, *samples = (
            Counts.of(mean, count, fano=factor, spacing=spacing)
            for mean, factor, count in zip(counts, fano, frames, strict=True)
        )
        x, y = (PhysicalPrediction(flat, sample) for sample in samples)
        return float(np.abs(signed_cnr(MODALITIES[modality].mix(x, y), x, y)))

    def _uncertainty(self, modality: str, counts: Floats, reading: PointReading) -> float:
        central = self._cnr(modality, counts, reading, measured=True)
        changes = []
        for path, row in enumerate(self._rows, 1):
            for index in range(2):
                moved = counts.copy()
                moved[path, index] += reading.level[index] * reading.transmission_error[row, index]
                changes.append(self._cnr(modality, moved, reading, measured=True) - central)
        return math.hypot(*changes)


def _error(points: list[CheckedPoint], basis: Basis) -> Estimate | None:
    """The RMS relative miss, less what the measurement's own noise explains. Noisy points count less."""
    rows = [
        (point.measured_cnr.value, point.measured_cnr.uncertainty or 0.0, point.predicted_cnr[basis])
        for point in points
        if basis in point.predicted_cnr
    ]
    if not rows:
        return None
    measured, noise, predicted = np.array(rows).T
    relative_noise = noise / measured
    weights = 1 / (relative_noise**2 + _USUAL_MISS**2)
    excess = np.average((predicted / measured - 1) ** 2 - relative_noise**2, weights=weights)
    resolved = np.sqrt(np.average(relative_noise**2, weights=weights) / len(rows))
    return Estimate(value=float(np.sqrt(max(excess, 0))), uncertainty=float(resolved))


def _at_another_voltage(
    around: Settings, experiment: Experiment, config: InstrumentConfig
) -> Iterator[Settings]:
    """At no more power, and no more count rate, than `around` has."""
    others = [
        kv for kv in voltages_to_check(experiment, config) if around.high_kev + 5 < kv != around.voltage_kv
    ]
    if others:
        voltage = min(others, key=lambda kv: abs(abs(kv - around.voltage_kv) - _VOLTAGE_STEP_KV))
        current = math.floor(around.current_ua * min(around.voltage_kv / voltage, 1) ** 2)
        if current >= config.source.min_current_ua:
            yield replace(around, voltage_kv=voltage, current_ua=current)


def _within_count_rate(settings: Settings, model: PhysicalModel) -> Settings:
    limit_ua = max(
        math.floor(model.count_rate_limit_ua(settings.voltage_kv)), model.config.source.min_current_ua
    )
    return replace(settings, current_ua=min(settings.current_ua, limit_ua))


def _points(
    wanted: Sequence[Settings], calibration: Calibration, experiment: Experiment, config: InstrumentConfig
) -> list[Point]:
    """Those that the instrument allows, each exposed so that neither model sees a counter near its depth."""
    mode = calibration.conditions.count_mode
    calibrated = _calibrated(config, calibration)
    models = [PhysicalModel(experiment, calibrated, mode, basis=basis) for basis in ("fit", "nominal")]
    frames = check_frames(experiment)
    points = []
    for settings in dict.fromkeys(with_focus(plain_settings(each), experiment, config) for each in wanted):
        with contextlib.suppress(LimitError):
            config.check(settings)
            for model in models:
                settings = exposed(settings, model, settings.exposure_s)
            points.append(Point(settings, frames, frames))
    return points


def _same_settings(point: CheckedPoint | Settings, plan: Plan | None) -> bool:
    if plan is None or (point.voltage_kv, point.current_ua) != (plan.voltage_kv, plan.current_ua):
        return False
    return max(abs(point.low_kev - plan.low_kev), abs(point.high_kev - plan.high_kev)) < 0.05


def _calibrated(config: InstrumentConfig, calibration: Calibration) -> InstrumentConfig:
    return config.model_copy(update={"calibration": calibration})


def _warned(calibration: Calibration, warning: str) -> Calibration:
    return calibration.model_copy(update={"warnings": (*calibration.warnings, warning)})
