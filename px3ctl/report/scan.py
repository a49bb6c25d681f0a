"""Report sections on the plan of a scan, and on a series of radiographs."""

from __future__ import annotations

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from px3ctl.config.experiment import Experiment
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.planning.plan import ScanPlan, SpectralPlan, scan_of
from px3ctl.report import scan_text
from px3ctl.report.page import Chapter
from px3ctl.report.plots import BIN_COLOURS, WIDTH, image_figure, legend, panels
from px3ctl.storage.runfile import RunFile

_ERRORS = (
    "The voxel error is the standard deviation of one voxel in the element's feature. The detection limit is "
    "three standard errors of that feature's mean, from noise alone. The false signal is the most that a "
    "described material would read as on a perfectly known instrument."
)


def plan_sections(plan: ScanPlan, experiment: Experiment) -> list[Chapter]:
    note = _ERRORS if isinstance(plan, SpectralPlan) else ""
    return [
        Chapter("Scan", note, scan_text.plan_facts(plan), scan_text.plan_tables(plan)),
        _bins(plan, experiment),
    ]


def scan_sections(run: RunFile) -> list[Chapter]:
    """What a run file's report shows of a scan for element maps, or of a series."""
    summary = run.summary
    plan = scan_of(run.optimum)
    if "spectral" in summary and plan and run.experiment:
        images = {}
        for number, exposure in enumerate(plan.exposures, 1):
            images[f"{exposure.low_kev:g} to {exposure.high_kev:g} keV, exposure {number}"] = f"LOW_{number}"
            images[f"above {exposure.high_kev:g} keV, exposure {number}"] = f"HIGH_{number}"
        stored = run.images
        pixel_um = run.instrument.sample_pixel_um if run.instrument else None
        figure = partial(image_figure, {title: stored[name] for title, name in images.items()}, {}, pixel_um)
        note = "The transmission in each bin. `px3ctl reconstruct` makes the element maps."
        return [Chapter("The first view", note, figures=[figure]), _bins(plan, run.experiment)]
    if any(summary.get("series", {}).get("means", {}).values()):
        note = "The mean of each region. `px3ctl export` writes the images of every time."
        return [Chapter("Through time", note, figures=[partial(_series_figure, summary["series"])])]
    return []


def _bins(plan: ScanPlan, experiment: Experiment) -> Chapter:
    return Chapter("Attenuation and the chosen bins", figures=[partial(_bins_figure, plan, experiment)])


def _bins_figure(plan: ScanPlan, experiment: Experiment) -> Figure:
    exposures = plan.exposures
    figure = Figure(figsize=(WIDTH, 3.4 + 0.3 * len(exposures)), layout="constrained")
    spectra, bins = figure.subplots(2, sharex=True, height_ratios=[3, 0.3 * len(exposures)])
    start_kev = max(min(exposure.low_kev for exposure in exposures) - 5, 5)
    shown = (start_kev <= ENERGY_KEV) & (plan.voltage_kv >= ENERGY_KEV)
    for name, layer in experiment.sample.layers.items():
        per_cm = layer.absorbance_spectrum() * 10 / layer.thickness_mm
        spectra.semilogy(ENERGY_KEV[shown], per_cm[shown], label=name[:40])
    spectra.yaxis.set_major_formatter("{x:g}")
    spectra.yaxis.set_minor_formatter("")
    legend(spectra, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    spectra.set(ylabel="attenuation, 1/cm", xlim=(start_kev, plan.voltage_kv))
    for row, exposure in enumerate(exposures):
        widths_kev = exposure.high_kev - exposure.low_kev, plan.voltage_kv - exposure.high_kev
        bins.barh(row, widths_kev, left=(exposure.low_kev, exposure.high_kev), color=BIN_COLOURS)
    bins.set_yticks(range(len(exposures)), [f"{exposure.exposure_s:g} s" for exposure in exposures])
    bins.set(xlabel="energy, keV: each exposure's low and high bin", ylim=(len(exposures) - 0.5, -0.5))
    return figure


def _series_figure(series: dict[str, Any]) -> Figure:
    figure, all_axes = panels(len(series["means"]), 2, 3.4)
    for axes, (quantity, by_region) in zip(all_axes, series["means"].items(), strict=True):
        for name, means in by_region.items():
            axes.plot(series["times_s"], means, ".-", label=name[:40])
        axes.set(xlabel="time, s", ylabel=quantity)
        legend(axes, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
