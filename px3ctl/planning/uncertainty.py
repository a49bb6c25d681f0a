"""How far a plan's CNR may be off: wide for the nominal model, and as measured after a calibration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.response import NOMINAL_SIGMA_KEV
from px3ctl.planning.basis import same_distance
from px3ctl.planning.contrast import Cases
from px3ctl.planning.model import Model, PhysicalModel
from px3ctl.planning.parameters import Parameters
from px3ctl.planning.plan import Plan
from px3ctl.planning.predict import predict_cnr

# One standard error of each thing that an uncalibrated model assumes; docs/model.md gives the reasons.
_DOUBTS = (
    (Parameters(flux_scale=0.7), Parameters(flux_scale=1.3)),
    (Parameters(extra_aluminium_mm=0.3),),
    (Parameters(threshold_offset_kev=-1.0), Parameters(threshold_offset_kev=1.0)),
    (Parameters(resolution_sigma_kev=1.25 * NOMINAL_SIGMA_KEV),),
    (Parameters(overlap_share=1.0, plateau_share=0.5),),
)
_RESPONSE = 0.08
_UNTESTED_MODE = 0.25
_UNCHECKED = 0.1
_EXTRAPOLATED = 0.05
_FLOOR = 0.01


def with_uncertainty(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Plan:
    """The plan, stating what its CNR rests on and one standard error of it. The paper model has none."""
    if not isinstance(model, PhysicalModel):
        return replace(plan, basis="paper")
    plan = replace(plan, basis=model.basis)
    if not plan.cnr > 0:
        return plan
    calibration = model.config.calibration
    if calibration and model.basis != "nominal" and _same_set_up(calibration, plan, model.config):
        relative = math.hypot(*_calibrated_errors(plan, model, calibration))
    else:
        relative = math.hypot(*_nominal_errors(plan, experiment, model, cases))
        if calibration and calibration.check and model.basis == "nominal":
            relative = max(relative, calibration.check.cnr_error["nominal"].value)
    return replace(plan, cnr_uncertainty=relative * plan.cnr)


def _same_set_up(calibration: Calibration, plan: Plan, config: InstrumentConfig) -> bool:
    same_kind = config.is_simulated or not calibration.simulated
    return same_kind and plan.count_mode == calibration.conditions.count_mode


def _calibrated_errors(plan: Plan, model: PhysicalModel, calibration: Calibration) -> Iterator[float]:
    yield _FLOOR
    # Without a sample in view, the check saw only the flats.
    if (
        calibration.materials
        and calibration.check
        and (error := calibration.check.cnr_error.get(model.basis))
    ):
        yield error.value
        yield error.uncertainty or 0.0
    else:
        yield _UNCHECKED
    if not calibration.covers(plan) or not same_distance(calibration, model.config):
        yield _EXTRAPOLATED


def _nominal_errors(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Iterator[float]:
    config = model.config

    def cnr(parameters: Parameters) -> float:
        variant = PhysicalModel(experiment, config, plan.count_mode, parameters)
        variant.interpolate = model.interpolate
        return predict_cnr(variant, cases, plan, [plan.modality])[plan.modality]

    yield _RESPONSE if plan.count_mode == "NPISUM" or config.detector.response else _UNTESTED_MODE
    central = cnr(Parameters())
    for variants in _DOUBTS:
        changes = [cnr(variant) / central - 1 for variant in variants] if central > 0 else []
        if known := [change for change in changes if math.isfinite(change)]:
            yield math.hypot(*known) / math.sqrt(len(known))
