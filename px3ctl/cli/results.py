"""Options and output that the planning, acquiring and analysing commands share."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from px3ctl.cli.common import show

if TYPE_CHECKING:
    from px3ctl import Run

log = logging.getLogger(__name__)

OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
ReportOption = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Also write a report into this folder.")
]
CalibrationOption = Annotated[
    Path | None,
    typer.Option("--calibration", metavar="FILE", help="Use this calibration, not the instrument file's."),
]


def present(
    data: dict[str, Any], summary: str, warnings: Iterable[str], report: Path | None, as_json: bool
) -> None:
    for warning in warnings:
        log.warning("%s", warning)
    if report is not None:
        data, summary = data | {"report": str(report)}, f"{summary}\n\nReport: {report}"
    show(data, summary, as_json)


def present_run(run: Run, as_json: bool) -> None:
    data = run.summary | {"file": str(run.file)}
    summary = str(run)
    if run.procedure == "calibrate":
        calibration_file = run.file.with_name("calibration.json")
        data["calibration_file"] = str(calibration_file)
        summary += f"\n\nUse it with --calibration {calibration_file}, or name it in the instrument file."
    present(data, summary, data["warnings"], run.report if run.report.exists() else None, as_json)
