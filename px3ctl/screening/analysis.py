"""Measured against predicted CNR over the points of a screening, finished or still growing."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.contrast import pair_cnr
from px3ctl.planning.limits import search_axes
from px3ctl.planning.model import Pairs
from px3ctl.planning.plan import Plan
from px3ctl.processing.bad_pixels import DEFECTIVE
from px3ctl.processing.open_beam import drift_warnings
from px3ctl.radiography.cnr import Pixels, choose_mix, combine, count_channels, measure_cnr
from px3ctl.radiography.points import (
    Done,
    MeasuredPoint,
    ReadPoint,
    SampleRegions,
    StoredPoints,
    stored_points,
)
from px3ctl.screening.grid import Estimates, ScreeningGrid, material_pairs
from px3ctl.storage.runfile import RunFile

_MAX_IMAGE_PAIRS = 3
_NAMES = list(MODALITIES)


def unbiased_maximum(halves: Floats) -> float:
    """The CNR at the top of a noisy map, without the luck that put that point on top.

    Each half of the pixels picks a point, and the other half says what it is worth.
    """
    first, second = np.nan_to_num(halves.reshape(2, -1))
    return float(first[second.argmax()] + second[first.argmax()]) / 2


class Screening:
    def __init__(
        self, grid: ScreeningGrid, layout: SampleRegions, stored: dict[int, int], read: ReadPoint
    ) -> None:
        """`stored` maps each measured point of the grid to its index in the file."""
        self.grid, self.layout, self._stored, self._read = grid, layout, stored, read
        self.pairs, self.materials = material_pairs(grid, layout), list(layout.regions)
        size = len(grid.points)
        shape = len(self.pairs), len(MODALITIES), size
        # (pair of materials, modality, grid point); NaN where a point was not measured.
        self.cnr = np.full(shape, np.nan)
        self.uncertainty = np.full(shape, np.nan)
        self.halves = np.full((2, *shape), np.nan)  # the CNR from every other pixel, and from the rest
        self.drift = np.full(size, np.nan)
        # Each material's mean count and flat-corrected sigma: (statistic, material, bin, grid point).
        self.counts = np.full((2, len(self.materials), 2, size), np.nan)
        settings = [point.settings for point in grid.points]
        # The model's optimum is judged as the optimiser sees it; the counts, at the thresholds really set.
        self.predicted = self._predict(settings)[0]
        for index, position in stored.items():
            point = read(position)
            settings[index] = replace(
                settings[index], low_kev=point.actual.low_kev, high_kev=point.actual.high_kev
            )
            self._measure(index, point)
        self.predicted_counts = self._predict(settings)[1]

    def _regions(self, point: MeasuredPoint) -> dict[str, Pixels]:
        return {name: Pixels(count_channels(*self.layout.pixels(point, name))) for name in self.materials}

    def _measure(self, index: int, point: MeasuredPoint) -> None:
        regions = self._regions(point)
        self.drift[index] = self.layout.drift(point)
        for row, name in enumerate(self.materials):
            flat, sample = self.layout.means(point, name)
            variances = [regions[name].moments(channel)[1] for channel in ("low", "high")]
            statistics = np.array([sample, flat * np.sqrt(variances)])
            self.counts[:, row, :, index] = statistics / (1 + self.drift[index])
        for row, pair in enumerate(self.pairs):
            x, y = regions[pair[0]], regions[pair[1]]
            for column, modality in enumerate(MODALITIES):
                mix = choose_mix(modality, x, y)
                whole = measure_cnr(mix, x, y)
                self.cnr[row, column, index] = whole.value
                self.uncertainty[row, column, index] = whole.uncertainty
                for half in range(2):
                    parts = (
                        Pixels({key: values[half::2] for key, values in side.channels.items()})
                        for side in (x, y)
                    )
                    self.halves[half, row, column, index] = measure_cnr(mix, *parts).value

    def _predict(self, settings: list[Settings]) -> tuple[Floats, Floats]:
        """CNR and counts, laid out like the measured ones, for the settings of each point of the grid."""
        model = self.grid.searcher.model
        experiment = self.grid.searcher.experiment
        layers = [self.layout.path(experiment.sample, name) for name in self.materials]
        counts, patterns = model.counts_and_patterns(settings, layers)
        exposure = np.array([each.exposure_s for each in settings])
        widths = Pairs.listed([s.low_kev for s in settings], [s.high_kev for s in settings]).width_kev
        frames = experiment.acquisition
        cnr = np.full_like(self.cnr, np.nan)
        with np.errstate(all="ignore"):
            predictions = model.predict(
                counts, widths, frames.flat_frames, frames.sample_frames, exposure, patterns
            )
            for row, pair in enumerate(self.pairs):
                x, y = (predictions[self.materials.index(name)] for name in pair)
                cnr[row] = list(pair_cnr(x, y).values())
            variances = np.array([[p.moments("low")[1], p.moments("high")[1]] for p in predictions])
        return cnr, np.array([counts[1:], counts[0] * np.sqrt(variances)])

    def _eligible(self, values: Floats, row: int, columns: list[int]) -> Floats:
        """Values (..., modality, point), less the contrast pair's KES where it is not element-specific."""
        if row:
            return values
        return np.where(self.grid.eligible(_NAMES[column] for column in columns), values, np.nan)

    def _top(self, row: int, columns: list[int], estimates: Estimates | None) -> tuple[int, int] | None:
        """The modality and point with the highest measured CNR.

        A scan's estimates, scaled to the direct measurements, are a second opinion of about equal weight.
        """
        merit = self._eligible(self.cnr[row, columns], row, columns)
        if not np.isfinite(merit).any():
            return None
        if estimates is not None:
            guess = np.array([estimates[self.pairs[row]][_NAMES[column]] for column in columns])
            both = np.isfinite(merit + guess)
            scale = merit.sum(axis=1, where=both) / np.maximum(guess.sum(axis=1, where=both), 1e-12)
            merit = np.where(both, (merit + scale[:, None] * guess) / 2, merit)
        column, index = np.unravel_index(np.nanargmax(merit), merit.shape)
        return columns[column], int(index)

    def _plan(self, column: int, index: int, cnr: float) -> dict[str, Any]:
        point = self.grid.points[index]
        plan = Plan(
            **vars(point.settings),
            modality=_NAMES[column],
            cnr=float(cnr),
            flat_frames=point.flat_frames,
            sample_frames=point.sample_frames,
            beam_time_s=point.beam_time_s(self.grid.searcher.config),
        )
        return asdict(plan)

    def _optimum(self, row: int, columns: list[int], estimates: Estimates | None) -> dict[str, Any] | None:
        top = self._top(row, columns, estimates)
        if top is None:
            return None
        cnr = self.cnr[row]
        predicted = self._eligible(self.predicted[row, columns], row, columns)
        unbiased = unbiased_maximum(self._eligible(self.halves[:, row, columns], row, columns))
        result = {
            "materials": self.pairs[row],
            "point": top[1],
            "measured": self._plan(*top, cnr[top]),
            "cnr_uncertainty": self.uncertainty[row][top],
            "cnr_unbiased": unbiased,
            "predicted": None,
            "predicted_point": None,
            "measured_at_predicted": np.nan,
            "loss": np.nan,
        }
        if np.isfinite(predicted).any():
            # Among equals (ABS does not depend on the high threshold), take one that was measured, and
            # then the one that serves KES, as the optimiser does.
            tied = predicted >= np.nanmax(predicted) * (1 - 1e-9)
            kes = np.nan_to_num(self.predicted[row, _NAMES.index("KES")])
            preference = 1 + np.isfinite(cnr[columns]) + kes / (kes.max() + 1)
            column, index = np.unravel_index((tied * preference).argmax(), tied.shape)
            pick = columns[column], int(index)
            result |= {
                "predicted": self._plan(*pick, self.predicted[row][pick]),
                "predicted_point": pick[1],
                "measured_at_predicted": cnr[pick],
                "loss": 0.0 if pick == top else np.clip(1 - cnr[pick] / max(unbiased, 1e-12), 0, 1),
            }
        return result

    def results(self, estimates: Estimates | None) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The summary, and the arrays to store."""
        grid, experiment = self.grid, self.grid.searcher.experiment
        allowed = [_NAMES.index(name) for name in experiment.search.modalities]
        best = self._optimum(0, allowed, estimates)
        if best is None:
            raise InputError(
                f"{experiment.origin}: no point has a CNR: the regions hold too few usable pixels"
            )
        # An adaptive screening measures only points that are promising for the experiment's own pair.
        cases = [(row, column) for row in range(len(self.pairs)) for column in range(len(_NAMES))]
        cases = cases if estimates is None else [(0, column) for column in allowed]
        optima = {case: found for case in cases if (found := self._optimum(case[0], [case[1]], estimates))}

        worst_drift = self.drift[np.nanargmax(np.abs(self.drift))]
        warnings = [*self.layout.warnings, *drift_warnings(worst_drift)]
        arrays: dict[str, NDArray[Any]] = {
            "mask": self.layout.mask,
            "maps/voltage_kv": np.array(grid.voltages),
            "maps/threshold_kev": np.array(grid.searcher.pairs.threshold_kev),
        }
        per_point = {
            "measured_cnr": self.cnr,
            "cnr_uncertainty": self.uncertainty,
            "predicted_cnr": self.predicted,
            "measured_counts": self.counts,
            "predicted_counts": self.predicted_counts,
            "drift": self.drift,
            "current_ua": np.array([point.settings.current_ua for point in grid.points], dtype=float),
            "exposure_s": np.array([point.settings.exposure_s for point in grid.points]),
        }
        if estimates is not None:
            per_point["estimated_cnr"] = np.array(
                [[estimates[pair][name] for name in _NAMES] for pair in self.pairs]
            )
        arrays |= {f"maps/{name}": grid.to_map(values) for name, values in per_point.items()}
        arrays |= {f"images/{name}": image for name, image in self._images(0, best["point"], _NAMES).items()}
        for (row, column), optimum in optima.items():
            for side, key in (("measured", "point"), ("predicted", "predicted_point")):
                if column in allowed and row < _MAX_IMAGE_PAIRS and optimum[key] in self._stored:
                    (image,) = self._images(row, optimum[key], [_NAMES[column]]).values()
                    arrays[f"optima/{row}_{_NAMES[column]}_{side}"] = image

        def public(optimum: dict[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in optimum.items() if not key.endswith("point")}

        return {
            "best": best["measured"],
            **{key: value for key, value in public(best).items() if key not in ("measured", "materials")},
            "optima": [public(optimum) for optimum in optima.values()],
            "pairs": self.pairs,
            "materials": self.materials,
            "modalities": _NAMES,
            "regions": {name: str(region) for name, region in self.layout.regions.items()},
            "points_measured": len(self._stored),
            "points_in_grid": len(grid.points),
            "drift": worst_drift if self.layout.open_columns.any() else None,
            "warnings": warnings,
        }, arrays

    def _images(self, row: int, index: int, modalities: list[str]) -> dict[str, NDArray[np.float32]]:
        point = self._read(self._stored[index])
        x, y = (self._regions(point)[name] for name in self.pairs[row])
        channels = count_channels(np.where(self.layout.mask & DEFECTIVE, np.nan, point.flat), point.sample)
        return {name: combine(channels, choose_mix(name, x, y)) for name in modalities}


class GrowingScreening:
    """The measured CNR of the contrast pair, in the modality of the model's plan."""

    def __init__(self, file: Path) -> None:
        run = RunFile(file)
        if run.experiment is None or run.instrument is None or run.optimum is None:
            raise InputError(f"{file}: not a screening")
        self._run = run
        self._experiment = run.experiment
        self._config = run.instrument
        self._plan = run.optimum.best
        self._layout: SampleRegions | None = None
        self._points: dict[int, dict[str, Any]] = {}

    def update(self) -> None:
        with stored_points(self._run) as stored:
            for index in range(stored.begun):
                if not self._points.get(index, {}).get("is_done"):
                    self._points[index] = self._point(stored, index)

    def state(self) -> dict[str, Any]:
        return {
            "modality": self._plan.modality,
            "threshold_kev": search_axes(self._experiment, self._config)[1],
            "points": list(self._points.values()),
        }

    def _point(self, stored: StoredPoints, index: int) -> dict[str, Any]:
        point = stored.point(index, self._plan)
        is_done = stored.done(index) == Done.ALL
        return {
            "voltage_kv": point.settings.voltage_kv,
            "low_kev": point.settings.low_kev,
            "high_kev": point.settings.high_kev,
            "is_done": is_done,
            "cnr": self._cnr(stored, stored.read(index, point)) if is_done else math.nan,
        }

    def _cnr(self, stored: StoredPoints, point: MeasuredPoint) -> float:
        # The first point is also the first to be finished.
        self._layout = self._layout or SampleRegions.find(point, stored.mask, self._experiment, self._config)
        layout = self._layout
        contrast = self._experiment.sample.contrast
        if not all(name in layout.regions for name in contrast):
            return math.nan
        x, y = (Pixels(count_channels(*layout.pixels(point, name))) for name in contrast)
        return measure_cnr(choose_mix(self._plan.modality, x, y), x, y).value
