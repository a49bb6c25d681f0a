"""Results as short tables of text, for the terminal and the HTML report alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from px3ctl.config.calibration import SHARES, Calibration, Estimate
from px3ctl.config.experiment import Experiment, describe_elements
from px3ctl.config.region import Region
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.sweep import SweptPlans
from px3ctl.planning.plan import CLEARLY_BETTER, FilterTrial, Plan, Plans, plan_from_dict, scan_of
from px3ctl.report import scan_text
from px3ctl.report.table import Facts, Table, number, with_error, with_rounded_error
from px3ctl.storage.output import describe_time
from px3ctl.storage.runfile import RunFile

_LIMITS = {
    "none": "none; current and exposure are as asked",
    "current": "the tube's highest current",
    "power": "the tube's power",
    "focus": "the power of a focus that does not blur; search.max_spot_um allows a larger one",
    "count rate": "the detector's count rate",
    "dead time": "none; at a higher current, dead time and pile-up would cost more contrast than it gains",
    "counter depth": "the counter depth",
    "exposure": "the longest exposure",
    "frame count": "the most frames in one acquisition",
}
_PARAMETERS = {
    "flux_scale": ("Flux scale", 1.0),
    "extra_aluminium_mm": ("Extra aluminium, mm", 1.0),
    "threshold_offset_kev": ("Threshold offset, keV", 1.0),
    "resolution_sigma_kev": ("Resolution (sigma at 35 keV), keV", 1.0),
    "cloud_sigma_um": ("Charge cloud (sigma), µm", 1.0),
    "fullest_pixel_share": ("Share of events won by the fullest pixel", 1.0),
    "dead_time_s": ("Dead time, µs", 1e6),
    "overlap_share": ("Overlap share of the dead time", 1.0),
    "plateau_share": ("Plateau share of the overlap", 1.0),
}
_FRAME_KINDS = {"test": "overflow test", "flat": "flat field"}
_BASES = {
    "nominal": "the uncalibrated model",
    "fit": "the calibrated model",
    "measured": "the counts that the calibration measured",
}


def point(plan: Plan | None) -> str:
    return f"{plan.voltage_kv} kV, {plan.low_kev:g} and {plan.high_kev:g} keV" if plan else "–"


def _predicted(plan: Plan) -> str:
    if plan.cnr_uncertainty is None or plan.basis not in _BASES:
        return number(plan.cnr)
    return f"{number(plan.cnr)} ± {plan.cnr_uncertainty / plan.cnr:.0%}, from {_BASES[plan.basis]}"


def _tolerance(optimum: Plans) -> str:
    parts = []
    for name, span in zip(("low", "high"), optimum.tolerance_kev.values(), strict=True):
        shifts = [
            f"{kev:.1f} keV {way}"
            for kev, way in zip(span, ("lower", "higher"), strict=True)
            if kev is not None
        ]
        if shifts:
            parts.append(f"the {name} threshold {' or '.join(shifts)}")
    if not parts:
        return "no shift of either threshold that was tried costs 5 % of the CNR"
    return f"5 % of the CNR is lost with {', or with '.join(parts)}"


def element_facts(experiment: Experiment) -> Facts:
    lines = describe_elements(experiment)
    return [("" if index else "Elemental composition", line) for index, line in enumerate(lines)]


def _view(optimum: Plans) -> Facts:
    view = optimum.view
    if view is None:
        return []
    size = f"{view.width_mm:.3g} × {view.height_mm:.3g} mm at {view.source_object_mm:g} mm from the source"
    return [("Field of view", f"{size}; pixel {view.pixel_um:.3g} µm, blur {view.blur_um:.3g} µm")]


def _other_modalities(optimum: Plans) -> Iterator[tuple[str, str]]:
    plan = optimum.specific
    if plan is not None and plan.modality != optimum.best.modality:
        advice = f'KES at {point(plan)} gives {number(plan.cnr)}; set search.modalities = ["KES"]'
        yield "Element-specific plan", advice
    if rival := optimum.better:
        ratio = rival.cnr / optimum.best.cnr
        gain = f"{ratio - 1:.0%} more CNR" if ratio < 2 else f"{ratio:.3g} times the CNR"
        advice = f"{rival.modality} at {point(rival)} would give {gain}; see search.modalities"
        yield "Better modality", advice


def _filter_advice(trial: FilterTrial) -> str:
    ranked = sorted(trial.cnr_by_filter.items(), key=lambda item: -item[1])
    helping = [
        f"{label} gives {number(cnr)} ({cnr / trial.unfiltered_cnr - 1:+.0%})"
        for label, cnr in ranked[:3]
        if cnr > CLEARLY_BETTER * trial.unfiltered_cnr
    ]
    if not helping:
        return f"no common filter of aluminium or copper gives {trial.modality} 10 % more"
    return f"for {trial.modality}, {', '.join(helping)}; list one under beam.filters"


def _advice(optimum: Plans) -> Facts:
    facts = [("Filter advice", _filter_advice(trial)) for trial in optimum.filter_trials]
    if split := optimum.better_split:
        frames = f"{split.flat_frames} flat and {split.sample_frames} sample frames of {split.exposure_s:g} s"
        gain = f"{number(split.cnr)}, {split.cnr / optimum.best.cnr:.1f} times as much"
        key = f"search.time_budget_s = {optimum.best.beam_time_s:.4g}"
        facts.append(("Better use of the time", f"{frames} give {gain}; set {key}"))
    return facts


def optimum_facts(optimum: Plans) -> Facts:
    plan = optimum.best
    frames = f"{plan.flat_frames} of the flat field and {plan.sample_frames} of the sample"
    facts = [
        ("Plan", plan.describe()),
        ("Predicted CNR", _predicted(plan)),
        ("Frames", f"{frames}, in {describe_time(plan.beam_time_s)}"),
        ("Limiting factor", _LIMITS[plan.limit]),
        *_view(optimum),
    ]
    if optimum.tolerance_kev:
        facts.append(("Threshold tolerance", _tolerance(optimum)))
    if optimum.filter is not None:
        tried = "; ".join(f"{name}: {number(cnr)}" for name, cnr in optimum.cnr_by_filter.items())
        facts.append(("Best filter", f"{optimum.filter} (CNR with {tried})"))
    return [*facts, *_other_modalities(optimum), *_advice(optimum)]


def plans_table(optimum: Plans) -> Table:
    rows = [
        [
            name + " (not element-specific)" * (p.element_specific is False),
            *(f"{value:g}" for value in (p.voltage_kv, p.current_ua, p.exposure_s)),
            f"{p.low_kev:g} and {p.high_kev:g}",
            number(p.cnr),
        ]
        for name, p in (optimum.by_modality | optimum.alternatives).items()
    ]
    settings = ["Voltage, kV", "Current, µA", "Exposure, s", "Thresholds, keV"]
    return Table(["Modality", *settings, "Predicted CNR"], rows)


def analysis_facts(analysis: dict[str, Any]) -> Facts:
    facts = [("Materials compared", " against ".join(analysis["contrast"]))]
    if regions := analysis["regions"]:
        labels = (f"{name}={Region.model_validate(region).label}" for name, region in regions.items())
        facts.append(("Regions", "  ".join(labels)))
    # Results of version 1 have no elements, and give no reasons.
    for symbol in analysis.get("elements", ()):
        by_region = ((name, amounts[symbol]) for name, amounts in analysis["amount_mg_cm2"].items())
        if found := [f"{name} {_amount(amount)}" for name, amount in by_region]:
            facts.append((f"{symbol}, mg/cm²", "; ".join(found)))
    for what, why in analysis.get("left_out", {}).items():
        facts.append(("Left out of the analysis", f"{what}: {why}"))
    if analysis["rejected_share"] is not None:
        facts.append(("Outliers rejected", f"{analysis['rejected_share']:.3%} of counts, as counter errors"))
    return facts


def cnr_table(analysis: dict[str, Any], predicted: dict[str, float] | None = None) -> Table:
    others = {
        "Predicted CNR": predicted,
        "Corrected for dead time": analysis.get("cnr_corrected"),
        "With outliers kept": analysis["cnr_without_rejection"],
    }
    filled = {title: column for title, column in others.items() if column}
    rows = [
        [name, with_error(cnr, analysis["cnr_uncertainty"][name])]
        + [number(column[name]) for column in filled.values()]
        for name, cnr in analysis["measured_cnr"].items()
    ]
    return Table(["Modality", "Measured CNR", *filled] if rows else list(filled), rows)


def density_table(analysis: dict[str, Any]) -> Table:
    rows = [
        [region, *(with_error(found["value"], found["uncertainty"], ".4f") for found in densities.values())]
        for region, densities in analysis["density_g_cm2"].items()
    ]
    return Table(["Region", *(f"{name}, g/cm²" for name in analysis["density_materials"])], rows)


def _amount(amount: dict[str, float | None]) -> str:
    return with_rounded_error(amount["value"], amount["uncertainty"])


def amount_table(analysis: dict[str, Any]) -> Table:
    rows = [
        [region, symbol, _amount(amount), _amount(analysis["map_mean_mg_cm2"][region][symbol])]
        for region, amounts in analysis["amount_mg_cm2"].items()
        for symbol, amount in amounts.items()
    ]
    return Table(["Region", "Element", "Amount, mg/cm²", "Mean of the map, mg/cm²"], rows)


def optima_table(summary: dict[str, Any], modalities: tuple[str, ...] = tuple(MODALITIES)) -> Table:
    def row(optimum: dict[str, Any]) -> list[str]:
        measured = plan_from_dict(optimum["measured"])
        predicted = optimum["predicted"] and plan_from_dict(optimum["predicted"])
        return [
            " / ".join(optimum["materials"]),
            measured.modality,
            point(measured),
            with_error(measured.cnr, optimum["cnr_uncertainty"]),
            number(optimum["cnr_unbiased"]),
            point(predicted),
            number(predicted.cnr if predicted else None),
            number(optimum["measured_at_predicted"]),
            number(optimum["loss"], ".1%"),
        ]

    rows = [row(optimum) for optimum in summary["optima"] if optimum["measured"]["modality"] in modalities]
    of_measured = ["Measured optimum", "Its CNR", "Unbiased CNR"]
    of_model = ["Model's optimum", "Its predicted CNR", "Its measured CNR", "CNR lost"]
    return Table(["Materials", "Modality", *of_measured, *of_model], rows)


def _calibration_facts(calibration: Calibration) -> Iterator[tuple[str, str]]:
    if check := calibration.check:
        fit = check.cnr_error["fit"]
        error = f"{with_error(fit.value, fit.uncertainty, '.1%')} at {len(check.points)} unfitted settings"
        yield "Error of the predicted CNR", f"{error}; uncalibrated, {check.cnr_error['nominal'].value:.1%}"
    basis = _BASES["fit"]
    if calibration.is_poor:
        basis = f"{_BASES['nominal']}, since the fit is poor"
        if calibration.scan and (check is None or check.prefers("measured", to="nominal")):
            basis = f"{_BASES['measured']} for this sample, else {basis}"
    yield "Plans are based on", basis


def _parameter_table(calibration: Calibration) -> Table:
    def cell(estimate: Estimate, unit: float = 1.0) -> str:
        if estimate.uncertainty is None:
            return "not fitted"
        return with_error(estimate.value * unit, estimate.uncertainty * unit)

    rows = []
    for name, estimate in calibration.estimates().items():
        label, unit = _PARAMETERS[name]
        bound = "at the end of its range" if name in SHARES else "AT A BOUND"
        rows.append([label, cell(estimate, unit) + f", {bound}" * (name in calibration.at_bound)])
    rows += [
        [f"Amount of {name}, over nominal", cell(fit.scale)] for name, fit in calibration.materials.items()
    ]
    noise = calibration.noise
    if noise.law:
        rows += [[f"Noise law, {name}", cell(found)] for name, found in noise.law.items()]
    else:
        rows.append(["Noise over Poisson's (Gamma)", cell(noise.gamma)])
    rows.append(["Relative change of Gamma per 10 keV", cell(noise.energy_trend_per_10_kev)])
    if calibration.threshold_dispersion_kev:
        rows.append(["Threshold dispersion, keV", number(calibration.threshold_dispersion_kev)])
    if calibration.spacing_s:
        rows.append(["Dead time seen in the noise, µs", number(calibration.spacing_s * 1e6)])
    if calibration.counter_error_share or calibration.counter_errors_per_count:
        odds = f"{calibration.counter_error_share:.2g} + {calibration.counter_errors_per_count:.2g} per count"
        rows.append(["Odds of a counter error", odds])
    rows.append(["Reduced chi-square", number(calibration.reduced_chi_square, ".2f")])
    rows.append(["Defective pixels", str(len(calibration.defects))])
    return Table(["Parameter", "Value"], rows)


def _check_table(calibration: Calibration) -> Table:
    rows = [
        [
            f"{at.modality}, {at.voltage_kv} kV, {at.current_ua} µA, {at.exposure_s:g} s, "
            f"{at.low_kev:.1f} and {at.high_kev:.1f} keV" + " (the plan)" * at.is_plan,
            with_error(at.measured_cnr.value, at.measured_cnr.uncertainty),
            *(number(at.predicted_cnr.get(basis)) for basis in ("fit", "measured", "nominal")),
        ]
        for at in (calibration.check.points if calibration.check else ())
    ]
    predictions = ["Calibrated model", "From the threshold scan", "Uncalibrated model"]
    return Table(["Settings checked", "Measured CNR", *predictions], rows)


def resumption_facts(run: RunFile) -> Facts:
    facts = []
    unit = "points" if run.procedure in ("screen", "calibrate") else "steps"
    for entry in run.resumptions:
        parts = [f"{entry.time}, keeping {entry.steps_kept} {unit}", f"it had been {entry.after}"]
        if entry.fresh_flat_steps:
            parts.append(f"fresh flats are step {', '.join(map(str, entry.fresh_flat_steps))}")
        facts.append(("Resumed", "; ".join([*parts, *entry.changes])))
    if changes := run.summary.get("fresh_flat_changes"):
        listed = ", ".join(f"{change:+.1%}" for change in changes)
        facts.append(("Flat field after resuming", f"{listed} against the first"))
    return facts


def run_facts(run: RunFile) -> tuple[Facts, list[Table]]:
    """The headline of any run file."""
    summary = run.summary
    facts = [("Sample", run.title + (" (simulated)" if run.simulated else ""))]
    if (experiment := run.experiment) is not None:
        about = {
            "Operator": experiment.operator,
            "Tags": ", ".join(experiment.tags),
            "Notes": experiment.notes,
        }
        facts += [(name, " ".join(words.split())) for name, words in about.items() if words]
    if not summary:
        good = int(run.table["good"].sum())
        return [*facts, ("State", f"{run.state} {run.error}".strip()), ("Good frames", str(good))], []
    if run.procedure == "screen":
        facts += _screening_facts(summary)
        tables = [optima_table(summary, experiment.search.modalities if experiment else ())]
    elif run.procedure == "calibrate":
        calibration = Calibration.model_validate(summary["calibration"])
        facts += _calibration_facts(calibration)
        tables = [table for table in (_parameter_table(calibration), _check_table(calibration)) if table.rows]
    else:
        imaging_facts, tables = _imaging_facts(run, summary)
        facts += imaging_facts
    if summary.get("angle_deg") is not None and "projections" not in summary:
        facts.append(("Rotation angle", f"{summary['angle_deg']:.2f}°"))
    if run.resumptions:
        facts.append(("Resumed", ", ".join(entry.time for entry in run.resumptions)))
    if "beam_time_s" in summary:
        # Only the virtual clock is free of the time that simulating takes.
        dry = run.instrument and run.instrument.simulator and run.instrument.simulator.driver == "sim"
        times = (
            f"{describe_time(summary['beam_time_s'])} of beam, {describe_time(summary['duration_s'])} in all"
        )
        facts.append(("Time on a real instrument" if dry else "Time", times))
    return facts, tables


def _screening_facts(summary: dict[str, Any]) -> Facts:
    best = plan_from_dict(summary["best"])
    cnr = with_error(best.cnr, summary["cnr_uncertainty"])
    return [
        ("Best measured settings", best.describe()),
        ("Measured CNR", f"{cnr} ({number(summary['cnr_unbiased'])} unbiased)"),
        ("CNR lost at the model's optimum", number(summary["loss"], ".1%")),
        ("Grid points", f"{summary['points_measured']} of {summary['points_in_grid']} measured directly"),
        ("Source drift", number(summary["drift"], "+.1%")),
    ]


def _imaging_facts(run: RunFile, summary: dict[str, Any]) -> tuple[Facts, list[Table]]:
    """Of a radiograph, a scan, a sequence or an analysis."""
    facts = []
    tables = []
    if "plan" in summary and run.optimum:
        measured = with_error(summary["measured_cnr"], summary["measured_cnr_uncertainty"])
        facts += [
            ("Plan", run.optimum.best.describe()),
            ("CNR", f"{measured} measured, {number(summary['predicted_cnr'])} predicted"),
            *_view(run.optimum),
            *_other_modalities(run.optimum),
            *(_advice(run.optimum) if run.procedure == "run" else ()),
        ]
    if run.procedure == "scan" and (plan := scan_of(run.optimum)):
        facts += scan_text.plan_facts(plan)
        tables += scan_text.plan_tables(plan)
    if "projections" in summary and "analysis" in summary:
        facts.append(("Projections", f"{summary['projections']}; the CNR is that of the first"))
    facts += scan_text.series_facts(run)
    if "frames" in summary:
        counts = (
            f"{count} {_FRAME_KINDS.get(kind, kind)}" for kind, count in summary["frames"].items() if count
        )
        facts.append(("Frames stored", ", ".join(counts)))
    if "analysis" in summary:
        facts += analysis_facts(summary["analysis"])
        tables.append(cnr_table(summary["analysis"], summary.get("predicted_by_modality")))
    return facts, tables


def sweep_facts(sweep: SweptPlans) -> tuple[Facts, Table]:
    facts = [("Quantity varied", f"{sweep.quantity} from {sweep.values[0]:g} to {sweep.values[-1]:g}")]
    facts += element_facts(sweep.experiment)
    facts += [
        ("Modality crossover", f"from {found.below} to {found.above} at {found.value:.3g}")
        for found in sweep.crossovers
    ]
    rows = [
        [
            f"{value:g}",
            best.modality if best else "–",
            point(best),
            *(number(sweep.cnr(name)[index]) for name in MODALITIES),
        ]
        for index, (value, best) in enumerate(zip(sweep.values, sweep.best, strict=True))
    ]
    return facts, Table(
        ["Value", "Best modality", "Its settings", *(f"{name} CNR" for name in MODALITIES)], rows
    )
