"""The HTML report of a run file."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from numpy.typing import NDArray

from px3ctl.config.calibration import Calibration
from px3ctl.physics.modalities import MODALITIES
from px3ctl.report import text
from px3ctl.report.calibration import calibration_sections
from px3ctl.report.page import Chapter, render
from px3ctl.report.planning import optimum_sections, scan_sections
from px3ctl.report.plots import image_figure
from px3ctl.report.screening import ScreeningReport
from px3ctl.report.table import Facts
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
Images = Mapping[str, NDArray[Any]]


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
    sections.append(Chapter("Record", facts=_record(run, summary)))
    title = f"{_TITLES[run.procedure]}: {run.title}"
    return render(title, sections, summary.get("warnings", ()), simulated=run.simulated, page=page)


def _record(run: RunFile, summary: dict[str, Any]) -> Facts:
    facts = [("File", f"{run.file.name}, format version {run.format_version}, started {run.started}")]
    if "source" in summary:
        facts.append(("Data analysed", summary["source"]))
    if run.instrument:
        facts.append(("Instrument", run.instrument.name + (f", seed {run.seed}" if run.simulated else "")))
    if "actual" in summary:
        facts.append(("Actual settings", ", ".join(f"{k} {v:.5g}" for k, v in summary["actual"].items())))
    versions = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    return [*facts, *text.resumption_facts(run), ("Versions", versions)]


def write_report(run: RunFile) -> None:
    """The HTML report beside the run file, and for a screening the CSV, where they are missing."""
    table = run.file.with_suffix(".csv")
    if run.procedure == "screen" and run.experiment and not table.exists():
        ScreeningReport(run, run.experiment).write_csv(table)
    page = run.file.with_suffix(".html")
    if not page.exists():
        write_text(page, run_html(run))


def image_sections(
    analysis: dict[str, Any], images: Images, arrays: Images, pixel_um: float | None
) -> list[Chapter]:
    """`analysis` and `arrays` are as a run file stores them."""
    titled = {
        f"{name}: {MODALITIES[name].description}": images[name] for name in MODALITIES if name in images
    }
    figure = partial(image_figure, titled, analysis["regions"], pixel_um)
    sections = [Chapter("Images", _about_images(analysis), figures=[figure])]
    if analysis.get("elements"):
        titles = [f"{symbol}, mg/cm²" for symbol in analysis["elements"]]
        maps = dict(zip(titles, arrays["amount_mg_cm2"], strict=True))
        tables = [text.amount_table(analysis)] if analysis["regions"] else []
        figure = partial(image_figure, maps, {}, pixel_um)
        sections.append(Chapter("Element maps", _about_amounts(analysis), tables=tables, figures=[figure]))
    if analysis["density_materials"]:
        titles = [f"{name[:40]}, g/cm²" for name in analysis["density_materials"]]
        maps = dict(zip(titles, arrays["density_g_cm2"], strict=True))
        note = (
            "The projected density of each of the two basis materials, solvent included. "
            "Any third material appears as a mix of the two."
        )
        tables = [text.density_table(analysis)] if analysis["regions"] else []
        figure = partial(image_figure, maps, {}, pixel_um)
        sections.append(Chapter("Decomposition into basis materials", note, tables=tables, figures=[figure]))
    return sections


def _about_images(analysis: dict[str, Any]) -> str:
    counts = analysis["masked_pixels"].items()
    masked = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in counts if count)
    sentences = [f"Masked pixels are red. Left out of the regions: {masked or 'no pixel'}."]
    if analysis.get("cnr_corrected"):
        sentences.append("The images are corrected for the flat field, dead time and pile-up.")
    if weights := analysis["weights"].get("WEIGHTED"):
        terms = " ".join(f"{weight:+.3g} {channel}" for channel, weight in weights.items())
        sentences.append(f"WEIGHTED = {terms}.")
    if analysis["regions"]:
        # The browser can draw any script, which the plots' fonts may not.
        numbered = ", ".join(f"{number} {name}" for number, name in enumerate(analysis["regions"], 1))
        sentences.append(f"Regions: {numbered}.")
    return " ".join(sentences)


def _about_amounts(analysis: dict[str, Any]) -> str:
    zero = analysis["zero_region"]
    return (
        "The projected amount of each element. Two bins separate two basis materials, so any third one, such "
        "as a solvent in rock or bone in tissue, reads as a little of the element, of either sign. A "
        "region's amount allows for what the experiment describes there; the map cannot. The map's zero "
        + (f"is set in the region {zero}." if zero else "rests on the model alone.")
    )
