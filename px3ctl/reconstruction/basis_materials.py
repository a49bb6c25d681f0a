"""Setting up the decomposition of a scan into elements."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.planning.basis_materials import Makeup, check_elements
from px3ctl.planning.elements.design import Designer
from px3ctl.planning.elements.information import Information
from px3ctl.planning.model import PhysicalModel, map_model
from px3ctl.planning.plan import SpectralPlan
from px3ctl.planning.rates import Pairs
from px3ctl.planning.warnings import map_warnings
from px3ctl.processing.decomposition import Estimator, Light
from px3ctl.processing.geometry import binned
from px3ctl.reconstruction.flats import OpenBeam
from px3ctl.storage.scan_index import ScanIndex

_LEAST_SCALE_G_CM2 = 0.01


@dataclass(frozen=True)
class Decomposition:
    """What a scan's bins are decomposed into."""

    model: PhysicalModel
    makeup: Makeup
    bases: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, index: ScanIndex, config: InstrumentConfig, elements: tuple[str, ...]) -> Decomposition:
        """With the plan's bases; for other elements, with the fewest that are faithful, as the bins allow.

        Raises:
            InputError: The scan's bins cannot tell these elements apart.
        """
        experiment = index.experiment
        settings = index.settings
        field = f"{index.run.file}: elements"
        check_elements(elements, config, settings[0].voltage_kv, field)
        model = map_model(experiment, config, settings[0].count_mode)
        makeup = Makeup(experiment.sample, elements)
        warnings = list(map_warnings(settings, experiment, config, elements))
        plan = index.plan
        if isinstance(plan, SpectralPlan) and set(plan.sigma_mg_ml) == set(elements):
            return cls(model, makeup, plan.bases, tuple(warnings))
        bases, doubts = _bases_for(index, model, makeup, field)
        return cls(model, makeup, bases, (*warnings, *doubts))

    def estimator(self, index: ScanIndex, beams: list[OpenBeam], binning: int) -> Estimator:
        """For views whose open beam is about as bright as these, one for each threshold pair."""
        makeup = self.makeup
        frame_counts = np.concatenate([beam.mean.mean(axis=(1, 2), dtype=float) for beam in beams])
        frames = np.repeat([len(take.slots) for take in index.turns[0].views[0].takes], 2)
        per_s = [
            beam.mean.sum(axis=0) / each.exposure_s for beam, each in zip(beams, index.settings, strict=True)
        ]
        total_per_s = binned(np.sum(per_s, axis=0), binning)
        light = Light(
            counts=frame_counts * frames * binning**2,
            frame_counts=frame_counts,
            width_kev=np.ravel([(each.high_kev - each.low_kev, np.inf) for each in index.settings]),
            # The beam varies slowly. What varies from pixel to pixel is gain, which causes no pile-up.
            total_per_s=uniform_filter(total_per_s, max(total_per_s.shape[1] // 8, 1), mode="reflect"),
        )
        forward = self.model.forward(index.settings, makeup.attenuation(self.bases))
        return Estimator(forward, len(makeup.elements), light, self._scales(), self.model.noise)

    def _scales(self) -> Floats:
        makeup = self.makeup
        amounts = [makeup.mg_ml[name] * layer.thickness_mm / 1e4 for name, layer in makeup.layers.items()]
        elements = np.maximum(2 * np.max(amounts, axis=0), _LEAST_SCALE_G_CM2)
        return np.array([*elements, *(makeup.layers[name].thickness_mm / 5 for name in self.bases)])


def _bases_for(
    index: ScanIndex, model: PhysicalModel, makeup: Makeup, field: str
) -> tuple[tuple[str, ...], list[str]]:
    settings = index.settings
    elements = makeup.elements
    spare = 2 * len(settings) - len(elements)
    if spare < 1:
        raise InputError(
            f"{field}: {len(elements)} elements and the rest of the sample need {len(elements) + 1} bins, "
            f"but this scan has {2 * len(settings)}; plan a scan with search.elements"
        )
    thresholds = [kev for each in settings for kev in (each.low_kev, each.high_kev)]
    pairs = Pairs.listed(thresholds[::2], thresholds[1::2])
    signals = Information(model, makeup, settings[0].voltage_kv, pairs).at_current(settings[0].current_ua)
    seconds = np.array([each.exposure_s for each in settings])
    order = makeup.bases()[:spare]
    counts = range(1, len(order))
    bases = next((order[:count] for count in counts if signals.is_faithful(order[:count], seconds)), order)
    designer = Designer(signals.scores(bases, seconds), pairs)
    if not designer.separates(designer.shared(range(len(settings)), 1)):
        raise InputError(f"{field}: this scan's bins cannot tell {', '.join(elements)} from the rest")
    doubts: list[str] = []
    for name, false in signals.false_signals(bases, seconds).items():
        doubts += [
            f"this scan has too few bins to cancel {name}, which will read as {value:+.3g} mg/mL of {element}"
            for element, value, limit in zip(elements, false, makeup.tolerance_mg_ml(), strict=True)
            if abs(value) * makeup.prominence(name) > limit
        ]
    return bases, doubts
