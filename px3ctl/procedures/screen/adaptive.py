"""Ranking all threshold pairs from one scan of adjacent windows, since counts add up."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.planning.contrast import pair_cnr
from px3ctl.planning.model import Pairs, PhysicalModel
from px3ctl.procedures.points.measured import Layout, Point, ReadPoint
from px3ctl.procedures.screen.grid import Grid

BEAM_SHARE = 1 / 20
"""Of the exhaustive screening's beam time."""
_SCAN_SHARE = 0.4
_MAX_DIRECT = 8

Estimates = dict[tuple[str, str], dict[str, Floats]]
"""CNR by pair of materials and modality, for each point of the grid."""


@dataclass(frozen=True)
class Design:
    windows: list[Point]
    direct: int
    """How many points to measure in full besides the model's optimum."""


def design(grid: Grid) -> Design:
    """Share the beam time between the scan and direct measurements. A small grid gets the bare minimum."""
    config, first = grid.searcher.config, grid.points[grid.predicted_best]
    readout_s = config.detector.readout_s
    overhead_s = (2 + 2 * len(grid.voltages)) * config.source.settle_s + 2 * config.stage.move_s
    budget_s = BEAM_SHARE * sum(point.beam_time_s(readout_s) for point in grid.points) - 1.5 * overhead_s
    thresholds = grid.searcher.pairs.threshold_kev
    windows = []
    for voltage in grid.voltages:
        base = grid.points[grid.best_at(voltage)].settings
        widest = replace(base, low_kev=thresholds[0], high_kev=thresholds[-1], exposure_s=1.0)
        longest_s = grid.searcher.rule.ceiling / grid.searcher.model.counts_at(widest, [])[0].sum()
        base = replace(base, exposure_s=max(min(base.exposure_s, int(longest_s * 1000) / 1000), 0.001))
        windows += [replace(base, low_kev=low, high_kev=high) for low, high in pairwise(thresholds)]
    pass_s = sum(window.exposure_s + readout_s for window in windows)
    frames = int(np.clip(_SCAN_SHARE * budget_s // pass_s, 2, 40))
    # Other points may take longer than the first where a count level sets the exposure; `choose` checks.
    direct = int(np.clip((budget_s - frames * pass_s) // first.beam_time_s(readout_s) - 1, 1, _MAX_DIRECT))
    return Design([Point(window, frames // 2, frames - frames // 2) for window in windows], direct)


def estimate(grid: Grid, layout: Layout, windows: Iterable[int], read: ReadPoint) -> Estimates:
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
    frames = searcher.experiment.acquisition
    with np.errstate(all="ignore"):
        widths = searcher.pairs.width_kev[:, grid.pair_index]
        patterns = _patterns(grid, model, names)
        predictions = model.predict(
            counts, widths, frames.flat_frames, frames.sample_frames, patterns=patterns
        )
        materials = dict(zip(names, predictions, strict=True))
        return {(x, y): pair_cnr(materials[x], materials[y]) for x, y in material_pairs(grid, layout)}


def _patterns(grid: Grid, model: PhysicalModel, names: list[str]) -> Floats | None:
    """What a calibrated threshold dispersion adds at each point, which region means cannot show."""
    if not model.threshold_dispersion_kev:
        return None
    transmissions = model.transmissions([grid.searcher.experiment.sample.paths[name] for name in names])
    by_voltage = []
    for voltage in grid.voltages:
        settings = [point.settings for point in grid.points if point.settings.voltage_kv == voltage]
        pairs = Pairs.listed([each.low_kev for each in settings], [each.high_kev for each in settings])
        currents = np.array([each.current_ua for each in settings], dtype=float)
        by_voltage.append(np.asarray(model.rates(voltage, pairs, transmissions).patterns(currents)))
    return np.concatenate(by_voltage, axis=-1)


def material_pairs(grid: Grid, layout: Layout) -> list[tuple[str, str]]:
    """Every pair of materials that have regions, the experiment's own first."""
    contrast = grid.searcher.experiment.sample.contrast
    return [contrast, *(pair for pair in combinations(layout.regions, 2) if set(pair) != set(contrast))]


def choose(grid: Grid, estimates: Estimates, count: int) -> list[int]:
    """The grid points to measure directly: the most promising, within `count` times the first one's time."""
    experiment, readout_s = grid.searcher.experiment, grid.searcher.config.detector.readout_s
    by_modality = np.nan_to_num(
        [estimates[experiment.sample.contrast][name] for name in experiment.search.modalities]
    )
    by_modality *= grid.eligible(experiment.search.modalities)
    ranked = list(np.argsort(-by_modality.max(axis=0), kind="stable")[: count + 1])
    if count > len(by_modality) + 1:  # room to give each modality's favourite a place
        ranked = [*ranked[:2], *by_modality.argmax(axis=1), *ranked[2:]]
    chosen = [index for index in dict.fromkeys(map(int, ranked)) if index != grid.predicted_best][:count]
    spent_s = np.cumsum([grid.points[index].beam_time_s(readout_s) for index in chosen])
    allowed_s = count * grid.points[grid.predicted_best].beam_time_s(readout_s)
    return chosen[: max(int(np.sum(spent_s <= allowed_s + 1e-6)), 1)]
