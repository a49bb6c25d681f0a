"""From the variance of a projected amount to that of a voxel, and of a feature's mean."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from px3ctl.config.experiment import LONGEST_S, Scan
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.planning.elements.search import Choice, SpectralSearch
from px3ctl.planning.plan import PairExposure, SpectralPlan
from px3ctl.planning.timing import RING_DILUTION, Demand, Scheduler, Timetable, shortest_time_s
from px3ctl.processing.geometry import Cone, Orbit
from px3ctl.processing.ramp_filter import DEFAULT_FILTER, noise_gain, row_gain

DETECTION_SIGMAS = 3.0
_MG_PER_G = 1000
_MOST_ERROR = 0.1  # of a dense feature's projected amount, in the mean of a row of its rays
_SAMPLED_VIEWS = 180


class Precision:
    """For a voxel halfway from the axis to the rim of a sample of this diameter, in voxels."""

    def __init__(self, scan: Scan, cone: Cone, diameter: float) -> None:
        self._scan = scan
        self._cone = cone
        self._radius = diameter / 4
        orbit = Orbit(np.arange(_SAMPLED_VIEWS) * scan.range_deg / _SAMPLED_VIEWS)
        fan_rad = np.linspace(-1, 1, 9) * self._radius / cone.source
        self._weights = _SAMPLED_VIEWS * float((orbit.weights(slice(None), fan_rad) ** 2).sum(axis=0).mean())
        scales = cone.source / (cone.source + self._radius * np.sin(np.linspace(0, 2 * np.pi, 37)[1:]))
        self._between_rows = float(row_gain(np.outer(cone.v, scales) + (cone.rows - 1) / 2).mean())

    def voxel_sigma(self, variances: Floats, table: Timetable, transmission: float) -> Floats:
        """In mg/mL, from the variances of one unbinned pixel in one view, in (g/cm²)²."""
        gain = _gain(0.0) * self._between_rows
        return self._sigma(variances * gain, table, transmission)

    def detection_limit(
        self, variance: float, table: Timetable, transmission: float, size_mm: float
    ) -> float:
        """For the mean of a cylinder as wide and as tall as `size_mm`, as far as the detector sees it."""
        size = size_mm / self._cone.voxel_mm
        slices = min(size, self._cone.rows * self._scan.heights)
        gain = _gain(size / 2) * min(1 / slices, self._between_rows)
        return DETECTION_SIGMAS * float(self._sigma(np.array(variance * gain), table, transmission))

    def _sigma(self, filtered: Floats, table: Timetable, transmission: float) -> Floats:
        views = table.projections
        flats = self._scan.flat_series(views) * table.flat_frames / float(table.frames.mean())
        rings = transmission * views / (RING_DILUTION * max(self._radius, 1) * flats)
        scale = _MG_PER_G * 10 / self._cone.voxel_mm / self._scan.binning
        return np.asarray(scale * np.sqrt(filtered) * math.sqrt(self._weights / views * (1 + rings)))


@lru_cache(maxsize=16)
def _gain(disc_radius: float) -> float:
    return noise_gain(DEFAULT_FILTER, disc_radius)


def exposures_of(pairs_kev: tuple[tuple[float, float], ...], table: Timetable) -> tuple[PairExposure, ...]:
    return tuple(
        PairExposure(low_kev=low, high_kev=high, exposure_s=round(float(exposure_s), 3), frames=int(frames))
        for (low, high), exposure_s, frames in zip(pairs_kev, table.exposure_s, table.frames, strict=True)
    )


class Spender:
    def __init__(self, search: SpectralSearch, choice: Choice) -> None:
        experiment = search.experiment
        self._search = search
        self._choice = choice
        self._appraisal = search.appraisal(choice)
        self._scheduler = Scheduler(experiment, search.config)
        self._precision = Precision(experiment.scan, self._scheduler.cone, self._scheduler.diameter)
        signals = self._appraisal.signals
        self._demand = Demand(
            shares=choice.shares,
            open_per_s=signals.open_per_s,
            transmission=float(signals.behind_per_s.mean(axis=0).sum() / signals.open_per_s.sum()),
            fixed_s=experiment.settings.exposure_s if experiment.settings else experiment.search.exposure_s,
        )

    def plan(self) -> SpectralPlan:
        """Raises InputError where the budget is too short or the target out of reach."""
        scan = self._search.experiment.scan
        if scan.target_sigma_mg_ml:
            table = self._reaching(scan.target_sigma_mg_ml)
        elif scan.time_budget_s:
            table = self._scheduler.within(self._demand, scan.time_budget_s)
        else:
            table = self._scheduler.as_given(self._demand)
        self._search.rule.check_depth(
            float((self._demand.open_per_s.max(axis=1) * table.frame_s).max()), "exposure_s"
        )
        self._check_counts(table)
        return self._described(table)

    def _check_counts(self, table: Timetable) -> None:
        """Behind a dense feature the model is far from linear, so an error near the amount would bias it."""
        composition = self._search.composition
        errors_g_cm2 = np.sqrt(self._variances(table))
        for index, name in enumerate(composition.features):
            size_mm = composition.layers[name].thickness_mm
            amount_g_cm2 = composition.mg_ml[name][index] * size_mm / 1e4
            rays = 1000 * size_mm / self._search.config.sample_pixel_um
            if (
                name in composition.dense_features
                and errors_g_cm2[index] > _MOST_ERROR * amount_g_cm2 * math.sqrt(rays) > 0
            ):
                raise InputError(
                    f"{self._search.experiment.origin}: sample.materials.{name}: {size_mm:g} mm of it let "
                    f"too few counts through to measure {composition.elements[index]}; allow more time or a "
                    "higher voltage, or map fewer elements"
                )

    def _variances(self, table: Timetable) -> Floats:
        return self._appraisal.variances(self._choice.bases, table.exposure_s, table.frame_s)

    def _sigmas(self, table: Timetable) -> Floats:
        return self._precision.voxel_sigma(self._variances(table), table, self._demand.transmission)

    def _reaching(self, target_mg_ml: float) -> Timetable:
        """The shortest timetable whose worst element meets the target."""

        def sigma(budget_s: float) -> float:
            return float(self._sigmas(self._scheduler.within(self._demand, budget_s)).max())

        least_s = self._scheduler.shortest_s(self._demand)
        budget_s = shortest_time_s(lambda budget_s: target_mg_ml / sigma(budget_s), least_s)
        if budget_s is None:
            raise InputError(
                f"{self._search.experiment.origin}: scan.target_sigma_mg_ml: {target_mg_ml:g} is out of "
                f"reach: {LONGEST_S / 86400:.0f} days give {sigma(LONGEST_S):.3g}; raise it, or scan.binning"
            )
        return self._scheduler.within(self._demand, budget_s)

    def _described(self, table: Timetable) -> SpectralPlan:
        search = self._search
        choice = self._choice
        composition = search.composition
        elements = composition.elements
        sizes_mm = [composition.layers[name].thickness_mm for name in composition.features]
        limits = [
            self._precision.detection_limit(variance, table, self._demand.transmission, size_mm)
            for variance, size_mm in zip(self._variances(table), sizes_mm, strict=True)
        ]
        false_signals = self._appraisal.false_signals(choice.bases, table.exposure_s)
        pinned = search.experiment.settings
        return SpectralPlan(
            voltage_kv=choice.voltage_kv,
            current_ua=choice.current_ua,
            focus=(pinned and pinned.focus) or search.rule.focus(choice.voltage_kv, choice.current_ua),
            count_mode=search.model.mode,
            exposures=exposures_of(choice.pairs_kev, table),
            projections=table.projections,
            flat_frames=table.flat_frames,
            duration_s=self._scheduler.duration_s(table),
            bases=choice.bases,
            voxel_um=1000 * self._scheduler.cone.voxel_mm,
            sigma_mg_ml=_by(elements, self._sigmas(table)),
            feature_mm=_by(elements, np.array(sizes_mm)),
            detection_limit_mg_ml=_by(elements, np.array(limits)),
            false_signal_mg_ml=_by(elements, np.abs(list(false_signals.values())).max(axis=0).round(3)),
            hidden_behind=self._appraisal.hidden_behind(choice.bases, table.exposure_s),
        )


def _by(elements: tuple[str, ...], values: Floats) -> dict[str, float]:
    return dict(zip(elements, values.tolist(), strict=True))
