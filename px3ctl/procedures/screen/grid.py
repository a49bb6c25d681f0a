"""The settings that a screening can visit, and what the model predicts for them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.planning.plan import Verdict
from px3ctl.planning.search import Searcher
from px3ctl.procedures.points.measured import Point

MAX_POINTS = 100_000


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


class Grid:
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
                    settings = Settings(
                        **{field.name: getattr(plan, field.name) for field in fields(Settings)}
                    )
                    self.points.append(Point(settings, plan.flat_frames, plan.sample_frames))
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
        maps[
            ...,
            np.searchsorted(self.voltages, self._voltage),
            pairs.low[self.pair_index],
            pairs.high[self.pair_index],
        ] = values
        return maps
