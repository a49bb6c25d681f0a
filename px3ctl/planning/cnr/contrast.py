"""The objective: the CNR of the hardest case that the experiment lists."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.layers import Layer
from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES, signed_cnr
from px3ctl.planning.statistics import Prediction

_RANGE_STEPS = 9


@dataclass(frozen=True)
class Cases:
    layers: list[Layer]
    series: list[list[tuple[int, int]]]
    """For each pair of materials, the two layers to tell apart at each step of the varied range."""
    more_absorbance: Floats | None = None
    """Along the ray through each layer, beyond what is described: shape (layer, energy)."""

    @classmethod
    def nominal(cls, experiment: Experiment) -> Cases:
        paths = experiment.sample.paths
        return cls([paths[name] for name in experiment.sample.contrast], [[(0, 1)]])

    @classmethod
    def worst(cls, experiment: Experiment) -> Cases:
        sample, worst = experiment.sample, experiment.search.worst_case
        steps = [sample.paths]
        if worst.vary and worst.range:
            steps = [
                sample.varied(worst.vary, float(value)) for value in np.linspace(*worst.range, _RANGE_STEPS)
            ]
        pairs = [sample.contrast, *worst.pairs]
        layers: list[Layer] = []
        for materials, pair in product(steps, pairs):
            for name in pair:
                if materials[name] not in layers:
                    layers.append(materials[name])
        series = [[(layers.index(step[x]), layers.index(step[y])) for step in steps] for x, y in pairs]
        return cls(layers, series)

    def cnr(self, predictions: Sequence[Prediction], modalities: Iterable[str]) -> dict[str, Floats]:
        return {name: self._lowest(name, predictions) for name in modalities}

    @staticmethod
    def valid(predictions: Sequence[Prediction]) -> NDArray[np.bool_]:
        return np.asarray(np.logical_and.reduce([prediction.valid for prediction in predictions]))

    def _lowest(self, name: str, predictions: Sequence[Prediction]) -> Floats:
        modality = MODALITIES[name]
        lowest = []
        for series in self.series:
            materials = [(predictions[x], predictions[y]) for x, y in dict.fromkeys(series)]
            signed = np.array([signed_cnr(modality.mix(x, y), x, y) for x, y in materials])
            worst = np.abs(signed).min(axis=0)
            if len(signed) > 1 and not modality.adaptive:
                # A contrast that changes sign within the range vanishes somewhere between two steps.
                worst[signed.min(axis=0) * signed.max(axis=0) < 0] = 0
            lowest.append(worst)
        return np.asarray(np.nan_to_num(np.min(lowest, axis=0), copy=False, posinf=0.0))


def pair_cnr(x: Prediction, y: Prediction) -> dict[str, Floats]:
    """Every modality's CNR between two materials; NaN where the model does not hold."""
    valid = x.valid & y.valid
    return {
        name: np.where(valid, np.abs(signed_cnr(modality.mix(x, y), x, y)), np.nan)
        for name, modality in MODALITIES.items()
    }
