"""The settings that a screening can visit, and an adaptive screening's ranking of them.

Counts add up, so one scan of adjacent windows ranks all threshold pairs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.planning.cnr.contrast import pair_cnr
from px3ctl.planning.cnr.search import Searcher
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.plan import Verdict, plain_settings
from px3ctl.planning.timing import frames_s
from px3ctl.radiography.points import Point, ReadPoint, SampleRegions

MAX_POINTS = 100_000
BEAM_SHARE = 1 / 20
"""Of the exhaustive screening's beam time."""
_SCAN_SHARE = 0.4
_MAX_DIRECT = 8

Estimates = dict[tuple[str, str], dict[str, Floats]]
"""CNR by pair of materials and modality, for each point of the grid."""


def check_screenable(experiment: Experiment) -> None:
    search = experiment.search
    clashes = {
        "settings": experiment.settings,
        "search.worst_case": search.worst_case.pairs or search.worst_case.vary,
    }
    for key in (key for key, value in clashes.items() if value):
        raise InputError(
            f"{experiment.origin}: {key}: a screening varies the thresholds for the contrast pair; remove it"
        )


def _key(settings: Settings) -> tuple[int, float, float]:
    return settings.voltage_kv, settings.low_kev, settings.high_kev


class ScreeningGrid:
    """Every threshold pair at every voltage, less those beyond the limits or with an empty high bin."""

    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        self.searcher = searcher = Searcher(experiment, config, at_edges=True)
        if len(searcher.voltages) * searcher.pairs.low.size > MAX_POINTS:
            raise InputError(f"{experiment.origin}: search: a screening is limited to {MAX_POINTS} points")
        self.points: list[Point] = []
        pair_index = []
        cnr = []
        specific = []
        modalities = experiment.search.modalities
        for voltage in filter(searcher.rule.allows, searcher.voltages):
            part = searcher.slice(voltage, modalities)
            for index in np.flatnonzero(part.verdict != Verdict.BEYOND_LIMITS):
                plan = searcher.plan(part, int(index), modalities[0])
                if plan.high_kev < voltage:
                    self.points.append(Point(plain_settings(plan), plan.flat_frames, plan.sample_frames))
                    pair_index.append(index)
                    cnr.append([part.cnr[name][index] for name in modalities])
                    specific.append(part.specific[index])
        if not self.points:
            raise InputError(f"{experiment.origin}: search: no threshold pair lies below the tube voltage")
        self.pair_index = np.array(pair_index)
        self._specific = np.array(specific)
        self._merit = np.where(self.eligible(modalities), np.transpose(cnr), 0).max(axis=0)
        self._voltage = np.array([point.settings.voltage_kv for point in self.points])
        self.voltages: list[int] = np.unique(self._voltage).tolist()
        self.predicted_best = int(self._merit.argmax())
        self._by_key = {_key(point.settings): index for index, point in enumerate(self.points)}

    def eligible(self, modalities: Iterable[str]) -> NDArray[np.bool_]:
        """The points (modality, point) that may be the best: for KES, any element-specific ones."""
        return np.array([self._specific | (name != "KES" or not self._specific.any()) for name in modalities])

    def find(self, settings: Settings) -> int | None:
        """The point with this voltage and these thresholds."""
        return self._by_key.get(_key(settings))

    def best_at(self, voltage_kv: int) -> int:
        return int(np.where(self._voltage == voltage_kv, self._merit, -1).argmax())

    def to_map(self, values: NDArray[np.float64]) -> NDArray[np.float32]:
        """Values (..., point) as maps (..., voltage, low, high), NaN elsewhere."""
        pairs = self.searcher.pairs
        size = len(pairs.threshold_kev)
        maps = np.full((*values.shape[:-1], len(self.voltages), size, size), np.nan, np.float32)
        voltage = np.searchsorted(self.voltages, self._voltage)
        maps[..., voltage, pairs.low[self.pair_index], pairs.high[self.pair_index]] = values
        return maps


@dataclass(frozen=True)
class WindowScan:
    windows: list[Point]
    direct: int
    """How many points to measure in full besides the model's optimum."""


def plan_window_scan(grid: ScreeningGrid) -> WindowScan:
    """Share the beam time between the scan and direct measurements. A small grid gets the bare minimum."""
    config, first = grid.searcher.config, grid.points[grid.predicted_best]
    overhead_s = (2 + 2 * len(grid.voltages)) * config.source.settle_s + 2 * config.stage.move_s
    budget_s = BEAM_SHARE * sum(point.beam_time_s(config) for point in grid.points) - 1.5 * overhead_s
    thresholds = grid.searcher.pairs.threshold_kev
    windows = []
    for voltage in grid.voltages:
        base = grid.points[grid.best_at(voltage)].settings
        widest = replace(base, low_kev=thresholds[0], high_kev=thresholds[-1], exposure_s=1.0)
        longest_s = grid.searcher.rule.ceiling / grid.searcher.model.counts_at(widest, [])[0].sum()
        base = replace(base, exposure_s=max(min(base.exposure_s, int(longest_s * 1000) / 1000), 0.001))
        windows += [replace(base, low_kev=low, high_kev=high) for low, high in pairwise(thresholds)]
    pass_s = sum(frames_s(1, window.exposure_s, config) for window in windows)
    frames = int(np.clip(_SCAN_SHARE * budget_s // pass_s, 2, 40))
    # Other points may take longer than the first where a count level sets the exposure.
    # `most_promising` checks that.
    direct = int(np.clip((budget_s - frames * pass_s) // first.beam_time_s(config) - 1, 1, _MAX_DIRECT))
    return WindowScan([Point(window, frames // 2, frames - frames // 2) for window in windows], direct)


def estimate_cnr(
    grid: ScreeningGrid, layout: SampleRegions, windows: Iterable[int], read: ReadPoint
) -> Estimates:
    """The CNR that each point of the grid would have, from the region means of the windows."""
    searcher, names = grid.searcher, list(layout.regions)
    rates: dict[int, list[Floats]] = {}
    for index in windows:
        window = read(index)
        means = np.array([layout.means(window, name) for name in names])
        # Every region is put on one open-beam level, so that only its transmission tells.
        flat = means[:, 0].mean(axis=0)
        samples = flat * means[:, 1] / np.maximum(means[:, 0], 1e-9) / (1 + layout.drift(window))
        dose = window.actual.current_ua * window.actual.exposure_s
        rates.setdefault(window.actual.voltage_kv, []).append(np.vstack([flat, samples]) / dose)

    bins = {}
    for voltage, measured in rates.items():
        narrow, beyond = np.array(measured).transpose(2, 1, 0)  # each (path, window)
        summed = np.pad(np.cumsum(narrow[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1))) + beyond[:, -1:]
        low, high = summed[:, searcher.pairs.low], summed[:, searcher.pairs.high]
        # The high bin is known twice over: from the sum of windows, and directly.
        bins[voltage] = np.stack([low - high, (high + beyond[:, searcher.pairs.high - 1]) / 2], axis=1)
    counts = np.stack(
        [
            bins[point.settings.voltage_kv][..., pair] * point.settings.current_ua * point.settings.exposure_s
            for point, pair in zip(grid.points, grid.pair_index, strict=True)
        ],
        axis=-1,
    )
    model = PhysicalModel(searcher.experiment, searcher.config, searcher.model.mode)
    patterns = None
    if model.threshold_dispersion_kev:  # what it adds, region means cannot show
        layers = [searcher.experiment.sample.paths[name] for name in names]
        _, patterns = model.counts_and_patterns([point.settings for point in grid.points], layers)
    frames = searcher.experiment.acquisition
    with np.errstate(all="ignore"):
        widths = searcher.pairs.width_kev[:, grid.pair_index]
        predictions = model.predict(
            counts, widths, frames.flat_frames, frames.sample_frames, patterns=patterns
        )
        materials = dict(zip(names, predictions, strict=True))
        return {(x, y): pair_cnr(materials[x], materials[y]) for x, y in material_pairs(grid, layout)}


def material_pairs(grid: ScreeningGrid, layout: SampleRegions) -> list[tuple[str, str]]:
    """Every pair of materials that have regions, the experiment's own first."""
    contrast = grid.searcher.experiment.sample.contrast
    return [contrast, *(pair for pair in combinations(layout.regions, 2) if set(pair) != set(contrast))]


def most_promising(grid: ScreeningGrid, estimates: Estimates, count: int) -> list[int]:
    """The grid points to measure directly: the most promising, within `count` times the first one's time."""
    experiment, config = grid.searcher.experiment, grid.searcher.config
    by_modality = np.nan_to_num(
        [estimates[experiment.sample.contrast][name] for name in experiment.search.modalities]
    )
    by_modality *= grid.eligible(experiment.search.modalities)
    ranked = list(np.argsort(-by_modality.max(axis=0), kind="stable")[: count + 1])
    if count > len(by_modality) + 1:  # room to give each modality's favourite a place
        ranked = [*ranked[:2], *by_modality.argmax(axis=1), *ranked[2:]]
    chosen = [index for index in dict.fromkeys(map(int, ranked)) if index != grid.predicted_best][:count]
    spent_s = np.cumsum([grid.points[index].beam_time_s(config) for index in chosen])
    allowed_s = count * grid.points[grid.predicted_best].beam_time_s(config)
    return chosen[: max(int(np.sum(spent_s <= allowed_s + 1e-6)), 1)]
