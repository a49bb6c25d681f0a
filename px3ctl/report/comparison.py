"""Several runs side by side."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from px3ctl.planning.plan import ScanPlan, scan_of
from px3ctl.report.table import Table, number, with_error
from px3ctl.storage.output import describe_time, to_json
from px3ctl.storage.runfile import RunFile

_MAX_DIFFERENCES = 40
_SHOWN_ALREADY = ("experiment.sample.name", "experiment.operator", "experiment.notes", "experiment.tags")


@dataclass(frozen=True)
class RunComparison:
    files: list[str]
    results: dict[str, list[str]]
    """By row, one text for each run."""
    differences: dict[str, list[Any]]
    """The keys of the experiments and instruments that differ, with each run's value."""

    def tables(self) -> list[Table]:
        tables = [Table(["", *self.files], [[name, *cells] for name, cells in self.results.items()])]
        rows = [[key, *map(_short, values)] for key, values in self.differences.items()]
        if len(rows) > _MAX_DIFFERENCES:
            rows[_MAX_DIFFERENCES:] = [[f"and {len(rows) - _MAX_DIFFERENCES} more", *[""] * len(self.files)]]
        return [*tables, Table(["What differs", *self.files], rows)] if rows else tables


def compare(runs: Sequence[RunFile], labels: Sequence[str]) -> RunComparison:
    columns = [_results(run) for run in runs]
    names = dict.fromkeys(name for column in columns for name, cell in column.items() if cell)
    described = [dict(_flattened(_description(run))) for run in runs]
    keys = dict.fromkeys(key for description in described for key in description if key not in _SHOWN_ALREADY)
    values = {key: [description.get(key) for description in described] for key in keys}
    # Imported images may have no experiment or instrument, which must not make every key differ.
    tables = [{key.split(".")[0] for key in description} for description in described]

    def differs(key: str) -> bool:
        known = [value for value, has in zip(values[key], tables, strict=True) if key.split(".")[0] in has]
        return any(value != known[0] for value in known)

    return RunComparison(
        files=list(labels),
        results={name: [column.get(name) or "–" for column in columns] for name in names},
        differences={key: row for key, row in values.items() if differs(key)},
    )


def _results(run: RunFile) -> dict[str, str]:
    summary = run.summary
    plan = run.plan
    experiment = run.experiment
    cells = {
        "Sample": run.title + (" (simulated)" if run.simulated else ""),
        "Procedure": f"{run.procedure}, {run.state}",
        "Started": run.started,
    }
    if experiment is not None:
        cells |= {"Operator": experiment.operator, "Tags": ", ".join(experiment.tags)}
        cells["Notes"] = _short(experiment.notes) if experiment.notes else ""
    if run.procedure == "scan" and (scan := scan_of(run.optimum)) is not None:
        cells |= _scan_cells(scan)
    elif plan is not None:
        cells["Modality"] = plan.modality
        cells["Source"] = f"{plan.voltage_kv} kV, {plan.current_ua} µA, {plan.focus} focus"
        cells["Thresholds"] = f"{plan.low_kev:g} and {plan.high_kev:g} keV, {plan.count_mode}"
        cells["Frames"] = f"{plan.flat_frames} flat and {plan.sample_frames} sample, of {plan.exposure_s:g} s"
    if "best" in summary:
        cells["Measured CNR"] = _measured(summary["best"]["cnr"], summary["cnr_uncertainty"])
    elif "measured_cnr" in summary:
        cells["Measured CNR"] = _measured(summary["measured_cnr"], summary["measured_cnr_uncertainty"])
        cells["Predicted CNR"] = number(summary["predicted_cnr"])
    analysis = summary.get("analysis", {})
    for modality, cnr in analysis.get("measured_cnr", {}).items():
        cells[f"CNR of {modality}"] = _measured(cnr, analysis["cnr_uncertainty"][modality])
    if "beam_time_s" in summary:
        cells["Beam time"] = describe_time(summary["beam_time_s"])
    cells["Warnings"] = str(len(summary["warnings"])) if summary.get("warnings") else ""
    return cells


def _scan_cells(scan: ScanPlan) -> dict[str, str]:
    pairs = ", ".join(f"{part.low_kev:g} and {part.high_kev:g} keV" for part in scan.exposures)
    frames = ", ".join(f"{part.frames} of {part.frame_s:g} s" for part in scan.exposures)
    return {
        "Source": f"{scan.voltage_kv} kV, {scan.current_ua} µA, {scan.focus} focus",
        "Thresholds": f"{pairs}, {scan.count_mode}",
        "Frames": f"{scan.flat_frames} flat, and in each of {scan.projections} views {frames}",
    }


def _measured(value: float | None, uncertainty: float | None) -> str:
    return "" if value is None else with_error(value, uncertainty)


def _description(run: RunFile) -> dict[str, Any]:
    instrument = run.instrument.model_dump() if run.instrument else {}
    if instrument.get("calibration"):  # its hundreds of numbers would bury the rest
        instrument["calibration"] = f"of {instrument['calibration']['created']}"
    experiment = run.experiment.model_dump() if run.experiment else {}
    described: dict[str, Any] = json.loads(to_json({"experiment": experiment, "instrument": instrument}))
    return described


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _short(value: Any) -> str:
    text = "–" if value is None else " ".join(str(value).split())
    return text if len(text) <= 40 else text[:39] + "…"
