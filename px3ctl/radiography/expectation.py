"""What the physical model expects of a radiograph, to guide its analysis."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import total_absorbance
from px3ctl.config.sample import LabelledVolume, Sample
from px3ctl.config.settings import Settings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.planning.model import Pairs, PhysicalModel, map_model
from px3ctl.planning.plan import FieldOfView
from px3ctl.processing.chain import Chain
from px3ctl.processing.dead_time import DeadTimeCorrection
from px3ctl.processing.open_beam import DriftCues
from px3ctl.radiography.basis_materials import with_bases
from px3ctl.radiography.scope import BasisPair, Body, Described, Scope

NO_SETTINGS = "the settings and the instrument are not known"
_CORRECTION = "the correction of dead time and pile-up"
PILED_UP = "most counts of a bin are piled-up pulses; use a filter or a lower current"
_NOT_WANTED = "analysis.correct_pile_up is false"
UNMODELLED = {_CORRECTION: NO_SETTINGS, "the decomposition": NO_SETTINGS}


def scope_of(experiment: Experiment, config: InstrumentConfig, settings: Settings | None) -> Scope:
    """What to look for; and with the `settings` as read back, what it should look like."""
    sample = experiment.sample
    options = experiment.analysis
    scope = Scope(
        contrast=sample.contrast,
        materials=list(sample.layers),
        regions=options.regions,
        region_columns=options.region_columns,
        body=_body(sample, FieldOfView.of(config, settings.focus if settings else "small")),
    )
    if settings is None:
        return replace(scope, left_out=UNMODELLED)
    model = map_model(experiment, config, settings.count_mode)
    photons, lit = model.open_beam(settings)
    container = model.container[lit]
    described = Described(
        paths={name: layer.absorbance_spectrum()[lit] + container for name, layer in sample.paths.items()},
        matrix=sample.matrix.absorbance_spectrum()[lit] if sample.matrix else np.zeros_like(container),
        container=container,
    )
    chain = chain_of(experiment, model, settings)
    left_out = {} if chain.dead_time else {_CORRECTION: PILED_UP if options.correct_pile_up else _NOT_WANTED}
    scope = replace(
        scope,
        expected_absorbance=_expected_absorbance(experiment, model, settings, corrected=not left_out),
        described=described,
        chain=chain,
        left_out=left_out,
        pixel_angle=config.detector.pixel_um / 1000 / config.geometry.source_detector_mm,
        pixel_um=config.sample_pixel_um,
    )
    if not options.decompose:
        return replace(scope, left_out=left_out | {"the decomposition": "analysis.decompose is false"})
    edges = sample.k_edges(config.detector.min_threshold_kev, config.source.max_voltage_kv)
    beam = BasisPair(
        names=sample.contrast,
        attenuation_cm2_g=np.empty((2, 0)),
        described=np.array([described.paths[name] for name in sample.contrast]),
        container=container,
        width_mm=sample.width_mm,
        settings=settings,
        energy_kev=ENERGY_KEV[lit],
        photons=photons,
        counter=model.counter(settings, lit),
    )
    return with_bases(scope, sample, beam, lit, edges, settings.high_kev)


def chain_of(experiment: Experiment, model: PhysicalModel, settings: Settings) -> Chain:
    """The processing of this sample's frames at these settings, as read back."""
    sample = experiment.sample
    photons, lit = model.open_beam(settings)
    counter = model.counter(settings, lit)
    features = np.array([layer.absorbance_spectrum()[lit] for layer in sample.materials.values()])
    around = tuple(layer for layer in (sample.matrix, sample.container) if layer)
    surroundings = total_absorbance(around)[lit]
    dead_time = DeadTimeCorrection.fit(counter, photons, features, surroundings if around else None)
    matter = np.array([solid_absorbance("water", 1)[lit], model.container[lit], surroundings])
    water, *enclosing = -counter.logs_behind(photons, matter)
    columns = math.ceil(1000 * sample.width_mm / model.config.sample_pixel_um)
    is_one_body = sample.matrix is not None and sample.shape != "slabs"
    cues = DriftCues(
        drift_hardening=dead_time.drift_hardening,
        matter_hardening=float((water[0] - water[1]) / water.mean()) if water.mean() > 0 else 0.0,
        surroundings=tuple(float(absorbance.mean()) for absorbance in enclosing),
        sample_columns=columns if is_one_body else None,
    )
    is_corrected = experiment.analysis.correct_pile_up and dead_time.open_gain.min() >= 0.5
    return Chain(dead_time if is_corrected else None, cues)


def _expected_absorbance(
    experiment: Experiment, model: PhysicalModel, settings: Settings, *, corrected: bool
) -> Floats:
    paths = list(experiment.sample.paths.values())
    if corrected:
        pairs = Pairs.listed([settings.low_kev], [settings.high_kev])
        counts = model.low_rate_bins(settings.voltage_kv, pairs, model.transmissions(paths))[..., 0]
    else:
        counts = model.counts_at(settings, paths)
    counts = np.maximum(counts, 1e-30)
    return np.asarray(np.log(counts[0] / counts[1:]))


def _body(sample: Sample, view: FieldOfView) -> Body | None:
    if sample.matrix is None:
        return None
    pixel_mm = view.pixel_um / 1000
    return Body(
        diameter_px=sample.matrix.thickness_mm / pixel_mm,
        wall_px=(sample.width_mm - sample.matrix.thickness_mm) / 2 / pixel_mm,
        feature_px={name: layer.thickness_mm / pixel_mm for name, layer in sample.materials.items()},
        blur_px=view.blur_um / view.pixel_um,
        is_plate=sample.shape == "slabs",
        has_particles=sample.shape == "spheres" or isinstance(sample.shape, LabelledVolume),
    )
