"""Setting up the decomposition of a scan into elements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.physics.forward_model import ForwardModel
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.planning.basis_materials import Composition, check_elements
from px3ctl.planning.elements.design import Designer
from px3ctl.planning.elements.information import Appraisal
from px3ctl.planning.model import PhysicalModel, map_model
from px3ctl.planning.plan import SpectralPlan
from px3ctl.planning.warnings import map_warnings
from px3ctl.processing.decomposition import DENSEST_G_CM3, Decomposer
from px3ctl.processing.flat_field import FlatField
from px3ctl.storage.scan_index import ScanIndex


@dataclass(frozen=True)
class Unknowns:
    """What a scan's bins are decomposed into."""

    model: PhysicalModel
    composition: Composition
    bases: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, index: ScanIndex, config: InstrumentConfig, elements: tuple[str, ...]) -> Unknowns:
        """With the plan's bases; for other elements, with the fewest that are faithful, as the bins allow.

        Raises:
            InputError: The scan's bins cannot tell these elements apart.
        """
        experiment = index.experiment
        settings = index.settings
        field = f"{index.run.file}: elements"
        check_elements(elements, config, settings[0].voltage_kv, field)
        model = map_model(experiment, config, settings[0].count_mode)
        composition = Composition(experiment.sample, elements)
        warnings = list(map_warnings(settings, experiment, config, elements))
        plan = index.plan
        if isinstance(plan, SpectralPlan) and set(plan.sigma_mg_ml) == set(elements):
            return cls(model, composition, plan.bases, tuple(warnings))
        bases, doubts = _bases_for(index, model, composition, field)
        return cls(model, composition, bases, (*warnings, *doubts))

    def decomposer(
        self, settings: Sequence[Settings], flats: Sequence[FlatField], binning: int
    ) -> Decomposer:
        """Into g/cm² of each element, for the settings and the flats of each threshold pair."""
        composition = self.composition
        photons, lit = self.model.open_beam(settings[0])
        counters = [self.model.counter(each, lit) for each in settings]
        forward = ForwardModel(
            ENERGY_KEV[lit], photons, counters, composition.attenuation(self.bases)[:, lit]
        )
        rays = composition.feature_rays()[:, lit]
        described = np.hstack([counter.logs_behind(photons, rays) for counter in counters])
        per_cm = np.array([DENSEST_G_CM3] * len(composition.elements) + [1.0] * len(self.bases))
        most = per_cm * composition.sample.width_mm / 10
        return Decomposer(forward, settings, flats, described, most, binning, self.model.noise)


def _bases_for(
    index: ScanIndex, model: PhysicalModel, composition: Composition, field: str
) -> tuple[tuple[str, ...], list[str]]:
    settings = index.settings
    elements = composition.elements
    spare = 2 * len(settings) - len(elements)
    if spare < 1:
        raise InputError(
            f"{field}: {len(elements)} elements and the rest of the sample need {len(elements) + 1} bins, "
            f"but this scan has {2 * len(settings)}; plan a scan with search.elements"
        )
    pairs_kev = [(each.low_kev, each.high_kev) for each in settings]
    appraisal = Appraisal(model, composition, settings[0].voltage_kv, settings[0].current_ua, pairs_kev)
    seconds = np.array([each.exposure_s for each in settings])
    order = composition.bases()[:spare]
    counts = range(1, len(order))
    bases = next(
        (order[:count] for count in counts if not appraisal.uncancelled(order[:count], seconds)), order
    )
    criteria = composition.criteria[1][: len(elements)]
    designer = Designer(appraisal.signals.scores(bases, seconds), appraisal.signals.pairs, criteria)
    if not designer.separates(designer.shared(range(len(settings)), 1)):
        raise InputError(f"{field}: this scan's bins cannot tell {', '.join(elements)} from the rest")
    return bases, [
        f"this scan has too few bins to cancel {name}, which will read as {value:+.3g} mg/mL of {element}"
        for name, element, value in appraisal.uncancelled(bases, seconds)
    ]
