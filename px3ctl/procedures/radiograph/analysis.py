"""Analysing the radiograph in a run file, or the first projection of a scan."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.errors import InputError
from px3ctl.imaging.analysis import ImageAnalysis, Scope
from px3ctl.planning.contrast import Cases
from px3ctl.planning.model import build_model
from px3ctl.planning.plan import Plan
from px3ctl.planning.predict import predict_cnr
from px3ctl.procedures.radiograph.expectation import analyze_stacks, scope_of
from px3ctl.storage.layout import POINT_SETTINGS
from px3ctl.storage.runfile import RunFile

_DISAGREEMENT = 0.1


def as_taken(run: RunFile) -> tuple[Plan, int, int]:
    """The plan with the actual settings and frame counts, and the steps of the first flats and sample."""
    table = run.table
    if run.optimum is None or run.procedure not in ("run", "scan"):
        raise InputError(
            f"{run.file}: holds the result of `{run.procedure}`; only runs and scans can be analysed"
        )
    rows = {}
    for kind in ("flat", "sample"):
        good = (table["kind"] == kind) & table["good"]
        if not good.any():
            raise InputError(
                f"{run.file}: holds no good {kind} frames (it is {run.state}: "
                f"{run.error or 'no error noted'})"
            )
        rows[kind] = np.flatnonzero(good & (table["step"] == table["step"][good][0]))
    actual = {name: table[name][rows["sample"][0]].item() for name in POINT_SETTINGS}
    plan = replace(
        run.optimum.best, **actual, flat_frames=rows["flat"].size, sample_frames=rows["sample"].size
    )
    return plan, int(table["step"][rows["flat"][0]]), int(table["step"][rows["sample"][0]])


def overflow_test(run: RunFile, exposure_s: float) -> tuple[Any, float] | None:
    """The longest test frame and its share of the full exposure."""
    table = run.table
    tests = np.flatnonzero((table["kind"] == "test") & table["good"])
    if not tests.size:
        return None
    (frame,) = run.read_slots(table["slot"][tests[-1:]])
    return frame, float(table["exposure_s"][tests[-1]]) / exposure_s


def analyze_run(run: RunFile, experiment: Experiment, **scope_changes: Any) -> ImageAnalysis:
    plan, flat_step, sample_step = as_taken(run)
    if run.instrument is None:
        raise InputError(f"{run.file}: describes no instrument")
    scope: Scope = replace(scope_of(experiment, run.instrument, plan), **scope_changes)
    return analyze_stacks(
        run.iter_frames("flat", flat_step),
        run.iter_frames("sample", sample_step),
        scope,
        run.instrument,
        reject=experiment.analysis.reject_counter_errors,
        test=overflow_test(run, plan.exposure_s),
    )


def summarize(run: RunFile, experiment: Experiment, analysis: ImageAnalysis) -> dict[str, Any]:
    """The measured CNR beside the prediction for the settings as they really were."""
    taken, _, _ = as_taken(run)
    if run.instrument is None or run.optimum is None:
        raise InputError(f"{run.file}: describes no instrument")
    predicted = predict_cnr(build_model(experiment, run.instrument), Cases.nominal(experiment), taken)
    expected, measured = predicted[taken.modality], analysis.cnr[taken.modality]
    warnings = [*run.optimum.warnings, *analysis.warnings]
    if (
        math.isfinite(expected)
        and abs(measured.value - expected) > _DISAGREEMENT * expected + 3 * measured.uncertainty
    ):
        cause = "the paper model assumes its authors' noisy detector"
        remedy = "check the sample's description and the regions, or run `px3ctl calibrate`"
        warnings.append(
            f"the measured CNR is {measured.value / expected - 1:+.0%} off the prediction; "
            + (cause if experiment.search.model == "paper" else remedy)
        )
    return {
        "plan": asdict(run.optimum.best),
        "actual": {name: getattr(taken, name) for name in POINT_SETTINGS},
        "predicted_cnr": expected,
        "measured_cnr": measured.value,
        "measured_cnr_uncertainty": measured.uncertainty,
        "predicted_by_modality": predicted,
        "analysis": analysis.to_dict(),
        "simulated": run.simulated,
        "warnings": warnings,
    }
