"""The measured CNR against the predicted one, and the cause where they differ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.physics.modalities import MODALITIES, mixed
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import predict_cnr, predict_materials
from px3ctl.planning.model import Model, PhysicalModel, build_model
from px3ctl.planning.plan import FieldOfView, Plan
from px3ctl.radiography.analysis import ImageAnalysis
from px3ctl.radiography.cnr import RegionStatistics
from px3ctl.radiography.scope import Depth, Described

_AGREEMENT = 0.05
_SIGMAS = 3
_WORTH_NAMING = 0.03
_FEW_PIXELS_ACROSS = 12
_FEW_PIXELS = 30


class Comparison:
    """For the settings as they really were, and the paths through the regions that were found."""

    def __init__(
        self, experiment: Experiment, config: InstrumentConfig, taken: Plan, analysis: ImageAnalysis
    ) -> None:
        self._experiment = experiment
        self._config = config
        self._taken = taken
        self._analysis = analysis
        self._model = build_model(experiment, config)
        self._cases = _along_regions(experiment, self._model, analysis.depths)
        self.predicted = predict_cnr(self._model, self._cases, taken)

    def warnings(self) -> list[str]:
        expected = self.predicted[self._taken.modality]
        measured = self._analysis.cnr[self._taken.modality]
        allowed = max(_AGREEMENT * expected, _SIGMAS * measured.uncertainty)
        if not (expected > 0 and abs(measured.value - expected) > allowed):
            return []
        causes = "; ".join(self._causes()) or "no single cause stands out"
        return [f"the measured CNR is {measured.value / expected - 1:+.0%} off the prediction: {causes}"]

    def _causes(self) -> Iterator[str]:
        if self._experiment.search.model == "paper":
            yield "the paper model assumes its authors' noisy detector"
            return
        modality = self._taken.modality
        if (pixels := min(region.pixels for region in self._analysis.statistics[modality])) < _FEW_PIXELS:
            yield f"a region has only {pixels} usable pixels, too few to tell the noise"
            return
        materials = predict_materials(self._model, self._cases, self._taken)
        mix = MODALITIES[modality].mix(*materials)
        (mean_x, variance_x), (mean_y, variance_y) = (mixed(mix, material) for material in materials)
        x, y = self._analysis.statistics[modality]
        contrast = abs(x.mean - y.mean) / abs((mean_x - mean_y).item()) - 1
        noise = (x.sigma + y.sigma) / (np.sqrt(variance_x) + np.sqrt(variance_y)).item() - 1
        if abs(contrast) > _WORTH_NAMING:
            yield f"the contrast is {contrast:+.0%} off, {self._why_contrast(contrast)}"
        if abs(noise) > _WORTH_NAMING:
            yield f"the noise is {noise:+.0%} off, {self._why_noise(noise, x, y)}"

    def _why_contrast(self, change: float) -> str:
        sample = self._experiment.sample
        view = FieldOfView.of(self._config, self._taken.focus)
        if change < 0 and sample.matrix is not None and sample.shape != "slabs":
            sizes_mm = [
                sample.materials[name].thickness_mm for name in sample.contrast if name in sample.materials
            ]
            if 1000 * min(sizes_mm) < _FEW_PIXELS_ACROSS * math.hypot(view.pixel_um, view.blur_um):
                return "as the pixel and the blur are not small beside the feature"
        return f"so the sample or a region is not as described{self._or_calibrate()}"

    def _why_noise(self, change: float, *regions: RegionStatistics) -> str:
        is_particle = self._analysis.depths and any(
            region.circles for region in self._analysis.regions.values()
        )
        if change > 0 and (is_particle or max(region.structure for region in regions) > 0.3):
            return "as a region is not uniform, so that its structure counts as noise"
        if change > 0 and self._analysis.rejected_share is None:
            return "and counter errors were not rejected"
        if change > 0:
            return f"so the beam is weaker or the pixels are less alike than modelled{self._or_calibrate()}"
        return f"so the beam is stronger than modelled, or the sample thinner{self._or_calibrate()}"

    def _or_calibrate(self) -> str:
        is_calibrated = isinstance(self._model, PhysicalModel) and self._model.basis != "nominal"
        return (
            ", or the calibration does not hold here"
            if is_calibrated
            else ", or `px3ctl calibrate` is needed"
        )


def _along_regions(experiment: Experiment, model: Model, depths: dict[str, Depth]) -> Cases:
    """Off the axis, a ray crosses less of a cylinder and more of a plate."""
    cases = Cases.nominal(experiment)
    sample = experiment.sample
    if not isinstance(model, PhysicalModel):
        return cases
    paths = {name: sample.paths[name].absorbance_spectrum() + model.container for name in sample.contrast}
    matrix = sample.matrix.absorbance_spectrum() if sample.matrix else np.zeros_like(ENERGY_KEV)
    described = Described(paths=paths, matrix=matrix, container=model.container)
    more = [described.absorbance(name, depths.get(name, Depth())) - paths[name] for name in sample.contrast]
    return replace(cases, more_absorbance=np.array(more))
