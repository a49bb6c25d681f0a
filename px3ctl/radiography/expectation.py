"""What the physical model expects of a radiograph, to guide its analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import total_absorbance
from px3ctl.config.sample import LabelledVolume, Sample
from px3ctl.config.settings import Settings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.grid import Floats
from px3ctl.planning.model import Pairs, PhysicalModel
from px3ctl.planning.plan import FieldOfView
from px3ctl.processing.dead_time import RateCorrection
from px3ctl.radiography.basis_materials import with_bases
from px3ctl.radiography.decompose import Basis
from px3ctl.radiography.scope import Body, Described, Scope

NO_SETTINGS = "the settings and the instrument are not known"
_CORRECTION = "the correction of dead time and pile-up"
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
    model = PhysicalModel(experiment, config, settings.count_mode)
    photons, lit = _open_beam(model, settings)
    container = model.container[lit]
    beam = Basis(
        names=sample.contrast,
        attenuation_cm2_g=np.empty((2, 0)),
        photons=photons,
        counter=model.counter(settings, lit),
        container=container,
    )
    described = Described(
        paths={name: layer.absorbance_spectrum()[lit] + container for name, layer in sample.paths.items()},
        matrix=sample.matrix.absorbance_spectrum()[lit] if sample.matrix else np.zeros_like(container),
        container=container,
    )
    surroundings = -beam.logs_behind(np.array([container, container + described.matrix])).mean(axis=1)
    water = -beam.logs_behind(solid_absorbance("water", 1)[None, lit])[0]
    correction, left_out = _correction(experiment, model, settings)
    scope = replace(
        scope,
        expected_absorbance=_expected_absorbance(
            experiment, model, settings, corrected=correction is not None
        ),
        described=described,
        correction=correction,
        left_out=left_out,
        surroundings_absorbance=tuple(surroundings.tolist()),
        matter_hardening=float((water[0] - water[1]) / water.mean()) if water.mean() > 0 else 0.0,
        pixel_angle=config.detector.pixel_um / 1000 / config.geometry.source_detector_mm,
        pixel_um=config.sample_pixel_um,
    )
    if not options.decompose:
        return replace(scope, left_out=left_out | {"the decomposition": "analysis.decompose is false"})
    edges = sample.k_edges(config.detector.min_threshold_kev, config.source.max_voltage_kv)
    return with_bases(scope, sample, beam, lit, edges, settings.high_kev)


def rate_correction(experiment: Experiment, model: PhysicalModel, settings: Settings) -> RateCorrection:
    """The correction of dead time and pile-up for this sample at these settings, as read back."""
    sample = experiment.sample
    photons, lit = _open_beam(model, settings)
    features = np.array([layer.absorbance_spectrum()[lit] for layer in sample.materials.values()])
    around = tuple(layer for layer in (sample.matrix, sample.container) if layer)
    surroundings = total_absorbance(around)[lit] if around else None
    return RateCorrection.fit(model.counter(settings, lit), photons, features, surroundings)


def _correction(
    experiment: Experiment, model: PhysicalModel, settings: Settings
) -> tuple[RateCorrection | None, dict[str, str]]:
    """The correction, or else why it is left out."""
    if not experiment.analysis.correct_pile_up:
        return None, {_CORRECTION: "analysis.correct_pile_up is false"}
    correction = rate_correction(experiment, model, settings)
    if correction.open_gain.min() < 0.5:
        return None, {
            _CORRECTION: "most counts of a bin are piled-up pulses; use a filter or a lower current"
        }
    return correction, {}


def _open_beam(model: PhysicalModel, settings: Settings) -> tuple[Floats, NDArray[np.bool_]]:
    """Photons per second, and the energies of the grid that they are given on."""
    photons = model.photons(settings.voltage_kv) * settings.current_ua
    lit = photons > 1e-7 * photons.max()
    return photons[lit], lit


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
