"""Report sections on plans: the optimiser's maps, sweeps, and scans and series."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from px3ctl.config.experiment import Experiment
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.sweep import SweptPlans
from px3ctl.planning.plan import Maps, Plans, ScanPlan, SpectralPlan, scan_of
from px3ctl.report import scan_text, text
from px3ctl.report.page import Chapter
from px3ctl.report.plots import (
    BIN_COLOURS,
    WIDTH,
    MapPanel,
    absorbance_figure,
    draw_map,
    image_figure,
    legend,
    panels,
)
from px3ctl.storage.runfile import RunFile

_ERRORS = (
    "The voxel error is the standard deviation of one voxel in the element's feature. The detection limit is "
    "three standard errors of that feature's mean, from noise alone. The false signal is the most that a "
    "described material would read as on a perfectly known instrument."
)


def optimum_sections(optimum: Plans, experiment: Experiment) -> list[Chapter]:
    plan, sample = optimum.best, experiment.sample
    facts = [*text.optimum_facts(optimum), *text.element_facts(experiment)]
    sections = [Chapter("Plan", facts=facts, tables=[text.plans_table(optimum)])]
    if optimum.maps is not None:
        note = (
            f"The {experiment.search.model} model, at each modality's best voltage. Grey pairs are invalid: "
            "they have too few counts for the model, or pass a limit of the instrument. The KES map has "
            "every pair, though a KES plan of the physical model keeps to those that are element-specific."
        )
        figure = partial(_maps_figure, optimum, optimum.maps, experiment)
        sections.append(Chapter("Predicted CNR", note, figures=[figure]))
    figure = partial(absorbance_figure, [("", sample.paths, plan)])
    return [*sections, Chapter("Absorbance spectra and the chosen bins", figures=[figure])]


def _maps_figure(optimum: Plans, maps: Maps, experiment: Experiment) -> Figure:
    plans = optimum.by_modality | optimum.alternatives
    several = maps.voltage_kv.size > 1
    figure, axes = panels(len(plans) + several, 3, 3.4)
    for panel_axes, (name, plan) in zip(axes, plans.items(), strict=False):
        values = maps.cnr[name][np.searchsorted(maps.voltage_kv, plan.voltage_kv)]
        panel = MapPanel(
            f"{name}, {plan.voltage_kv} kV", values, {"predicted": [(plan.low_kev, plan.high_kev)]}
        )
        draw_map(panel_axes, panel, maps.threshold_kev, experiment.sample.k_edges(0, MAX_KEV))
        if several:
            axes[-1].plot(maps.voltage_kv, np.fmax.reduce(maps.cnr[name], axis=(1, 2)), ".-", label=name)
    if several:
        axes[-1].set(title="best at each voltage", xlabel="voltage, kV", ylabel="CNR", ylim=(0, None))
        legend(axes[-1])
    return figure


def sweep_sections(sweep: SweptPlans) -> list[Chapter]:
    facts, table = text.sweep_facts(sweep)
    solved = [(index, plan) for index, plan in enumerate(sweep.best) if plan]
    shown = [solved[index] for index in np.unique(np.linspace(0, len(solved) - 1, 6).round().astype(int))]
    contrast = sweep.experiment.sample.contrast
    cases = [
        (
            f"{sweep.values[index]:g}: {plan.modality}, {plan.voltage_kv} kV",
            {name: sweep.materials[index][name] for name in contrast},
            plan,
        )
        for index, plan in shown
    ]
    note = f"Predicted by the {sweep.experiment.search.model} model."
    return [
        Chapter("", note, facts, figures=[partial(_sweep_figure, sweep)]),
        Chapter("The chosen bins over the absorbance spectra", figures=[partial(absorbance_figure, cases)]),
        Chapter("CNR at each value", tables=[table]),
    ]


def _sweep_figure(sweep: SweptPlans) -> Figure:
    figure, (cnr, bins) = panels(2, 2, 4.0)
    for name in MODALITIES:
        line, width = ("-", 2) if name in sweep.experiment.search.modalities else (":", 1)
        cnr.plot(sweep.values, sweep.cnr(name), line, linewidth=width, label=name)
    for label in ("low", "high"):
        kev = [getattr(plan, f"{label}_kev") if plan else np.nan for plan in sweep.best]
        bins.plot(sweep.values, kev, ".-", label=label)
    for edge in sweep.experiment.sample.k_edges(10, 90):
        bins.axhline(edge.energy_kev, color="grey", linewidth=0.8, linestyle="--")
        bins.text(sweep.values[0], edge.energy_kev, f"{edge.symbol} K", va="bottom", color="grey")
    for crossover in sweep.crossovers:
        cnr.axvline(crossover.value, color="grey", linewidth=0.8)
        change = f"{crossover.below} → {crossover.above} "
        top = cnr.get_xaxis_transform()
        cnr.text(crossover.value, 0.98, change, transform=top, rotation=90, ha="right", va="top")
    label = sweep.quantity + ("" if sweep.quantity.endswith(".thickness_mm") else ", g/cm³")
    cnr.set(title="best CNR of each modality", xlabel=label, ylim=(0, None))
    bins.set(title="thresholds of the best plan, keV", xlabel=label)
    legend(cnr)
    legend(bins)
    return figure


def plan_sections(plan: ScanPlan, experiment: Experiment) -> list[Chapter]:
    note = _ERRORS if isinstance(plan, SpectralPlan) else ""
    return [
        Chapter("Scan plan", note, scan_text.plan_facts(plan), scan_text.plan_tables(plan)),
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
        return [Chapter("Time series", note, figures=[partial(_series_figure, summary["series"])])]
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
