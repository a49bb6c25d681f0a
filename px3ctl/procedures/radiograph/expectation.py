"""What the physical model expects of a radiograph, to guide its analysis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from px3ctl.config.experiment import Experiment, check_regions
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import total_absorbance
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.imaging.analysis import ImageAnalysis, Scope, analyze_counts
from px3ctl.imaging.average import average
from px3ctl.imaging.counter_errors import Counts
from px3ctl.imaging.decompose import Basis
from px3ctl.imaging.defects import Flag, flag, known_defects
from px3ctl.imaging.overflow import would_wrap
from px3ctl.imaging.rate_correction import RateCorrection
from px3ctl.planning.model import PhysicalModel


def scope_of(experiment: Experiment, config: InstrumentConfig, settings: Settings | None) -> Scope:
    sample, options = experiment.sample, experiment.analysis
    expected = basis = None
    if settings is not None:
        model = PhysicalModel(experiment, config, settings.count_mode)
        counts = np.maximum(model.counts_at(settings, list(sample.materials.values())), 1e-30)
        expected = np.log(counts[0] / counts[1:])
        basis = _basis(experiment, model, settings) if options.decompose else None
    return Scope(
        sample.contrast, list(sample.materials), options.regions, options.region_columns, expected, basis
    )


def rate_correction(experiment: Experiment, model: PhysicalModel, settings: Settings) -> RateCorrection:
    """The correction of dead time and pile-up for this sample at these settings, as read back."""
    sample = experiment.sample
    photons = model.photons(settings.voltage_kv) * settings.current_ua
    lit = photons > 1e-7 * photons.max()
    features = np.array([layer.absorbance_spectrum()[lit] for layer in sample.materials.values()])
    around = tuple(layer for layer in (sample.matrix, sample.container) if layer)
    surroundings = total_absorbance(around)[lit] if around else None
    return RateCorrection.fit(model.counter(settings, lit), photons[lit], features, surroundings)


def _basis(experiment: Experiment, model: PhysicalModel, settings: Settings) -> Basis | None:
    """None where a density is unknown, or where the two bins cannot tell the materials apart."""
    layers = [experiment.sample.materials[name] for name in experiment.sample.contrast]
    if not all(layer.density_g_cm3 for layer in layers):
        return None
    photons = model.photons(settings.voltage_kv) * settings.current_ua
    lit = photons > 1e-7 * photons.max()
    per_g_cm2 = [
        layer.absorbance_spectrum() / (layer.density_g_cm3 * layer.thickness_mm / 10) for layer in layers
    ]
    basis = Basis(
        names=experiment.sample.contrast,
        attenuation_cm2_g=np.array(per_g_cm2)[:, lit],
        photons=photons[lit],
        counter=model.counter(settings, lit),
        container=model.container[lit],
    )
    return basis if basis.separable else None


def analyze_stacks(
    flats: Iterable[Counts],
    samples: Iterable[Counts],
    scope: Scope,
    config: InstrumentConfig | None,
    *,
    reject: bool,
    test: tuple[Counts, float] | None = None,
) -> ImageAnalysis:
    """Analyse raw frames. `test` is a short flat and its share of the exposure, to find pixels that wrap."""
    flat = average(_checked(flats))
    check_regions(scope.regions, flat.mean.shape, "regions")
    known = known_defects(flat.mean.shape, config)
    if test is not None and config is not None:
        flag(known, would_wrap(*test, config.detector.max_count), Flag.OVERFLOW)
    sample = average(_checked(samples, flat.mean.shape), flat.screened, flat.mean)
    return analyze_counts(flat, sample, scope, known, reject)


def _checked(frames: Iterable[Counts], shape: tuple[int, ...] | None = None) -> Iterator[Counts]:
    for frame in frames:
        if frame.ndim != 3 or len(frame) != 2 or frame.dtype.kind not in "uif":
            raise InputError(f"a frame must be numbers (2, rows, columns), not {frame.dtype} {frame.shape}")
        if frame.shape != (shape := shape or frame.shape):
            raise InputError(f"a frame has {frame.shape[1:]} pixels, but the first flat has {shape[1:]}")
        is_raw = frame.dtype == np.uint16
        if not is_raw and not (np.isfinite(frame).all() and frame.min() >= 0):
            raise InputError("a frame has negative or missing values, so it holds no counts (see --linear)")
        is_raw = is_raw or (frame.max() <= 65535 and not (frame % 1).any())
        yield np.ascontiguousarray(frame, np.uint16 if is_raw else np.float32)
