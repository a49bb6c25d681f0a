"""The HTML report of a run file."""

from __future__ import annotations

from px3ctl.config.calibration import Calibration
from px3ctl.report import text
from px3ctl.report.calibration import calibration_sections
from px3ctl.report.images import image_sections
from px3ctl.report.page import Chapter, render
from px3ctl.report.planning import optimum_sections
from px3ctl.report.scan import scan_sections
from px3ctl.report.screening import ScreeningReport
from px3ctl.storage.output import write_text
from px3ctl.storage.runfile import RunFile

_TITLES = {
    "run": "Run",
    "scan": "Scan",
    "screen": "Screening",
    "calibrate": "Calibration",
    "sequence": "Sequence",
    "analyze": "Analysis",
}


def run_html(run: RunFile, *, page: bool = True) -> str:
    summary, experiment = run.summary, run.experiment
    facts, tables = text.run_facts(run)
    sections = [Chapter("", facts=facts, tables=tables)]
    sections += scan_sections(run)
    if "analysis" in summary:
        pixel_um = run.instrument.sample_pixel_um if run.instrument else summary.get("pixel_um")
        sections += image_sections(summary["analysis"], run.images, run.arrays(), pixel_um)
        if run.optimum and experiment and run.procedure != "sequence":
            sections += optimum_sections(run.optimum, experiment)
    elif "calibration" in summary:
        sections += calibration_sections(Calibration.model_validate(summary["calibration"]))
    elif summary and experiment and run.procedure == "screen":
        sections += ScreeningReport(run, experiment).sections()
    record = [
        ("File", f"{run.file.name}, format version {run.format_version}, started {run.started}"),
        *([("Analysed", summary["source"])] if "source" in summary else []),
        *(
            [("Instrument", run.instrument.name + (f", seed {run.seed}" if run.simulated else ""))]
            if run.instrument
            else []
        ),
        *(
            [("Actual settings", ", ".join(f"{k} {v:.5g}" for k, v in summary["actual"].items()))]
            if "actual" in summary
            else []
        ),
        *text.resumption_facts(run),
        ("Versions", ", ".join(f"{name} {version}" for name, version in run.versions.items())),
    ]
    sections.append(Chapter("Record", facts=record))
    return render(
        f"{_TITLES[run.procedure]}: {run.title}",
        sections,
        summary.get("warnings", ()),
        simulated=run.simulated,
        page=page,
    )


def write_report(run: RunFile) -> None:
    """The HTML report beside the run file, and for a screening the CSV, where they are missing."""
    table = run.file.with_suffix(".csv")
    if run.procedure == "screen" and run.experiment and not table.exists():
        ScreeningReport(run, run.experiment).write_csv(table)
    page = run.file.with_suffix(".html")
    if not page.exists():
        write_text(page, run_html(run))
