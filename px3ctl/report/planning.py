"""Report sections on predictions: the optimiser's maps, and sweeps."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from px3ctl.config.experiment import Experiment
from px3ctl.physics.grid import MAX_KEV
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.sweep import SweptPlans
from px3ctl.planning.plan import Maps, Plans
from px3ctl.report import text
from px3ctl.report.page import Chapter
from px3ctl.report.plots import MapPanel, absorbance_figure, draw_map, legend, panels


def optimum_sections(optimum: Plans, experiment: Experiment) -> list[Chapter]:
    plan, sample = optimum.best, experiment.sample
    facts = [*text.optimum_facts(optimum), *text.element_facts(experiment)]
    sections = [Chapter("Plan", facts=facts, tables=[text.plans_table(optimum)])]
    if optimum.maps is not None:
        note = (
            f"The {experiment.search.model} model, at each modality's best voltage. "
            "Grey pairs are invalid: they "
            "have too few counts for the model, or pass a limit of the instrument. The KES map has every "
            "pair, though a KES plan of the physical model keeps to those that are element-specific."
        )
        sections.append(
            Chapter("Predicted CNR", note, figures=[partial(_maps_figure, optimum, optimum.maps, experiment)])
        )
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
    return [
        Chapter(
            "",
            f"Predicted by the {sweep.experiment.search.model} model.",
            facts,
            figures=[partial(_sweep_figure, sweep)],
        ),
        Chapter("The chosen bins over the absorbance spectra", figures=[partial(absorbance_figure, cases)]),
        Chapter("CNR at each value", tables=[table]),
    ]


def _sweep_figure(sweep: SweptPlans) -> Figure:
    figure, (cnr, bins) = panels(2, 2, 4.0)
    for name in MODALITIES:
        allowed = name in sweep.experiment.search.modalities
        cnr.plot(
            sweep.values, sweep.cnr(name), "-" if allowed else ":", linewidth=2 if allowed else 1, label=name
        )
    for field, label in (("low_kev", "low"), ("high_kev", "high")):
        bins.plot(
            sweep.values, [getattr(plan, field) if plan else np.nan for plan in sweep.best], ".-", label=label
        )
    for edge in sweep.experiment.sample.k_edges(10, 90):
        bins.axhline(edge.energy_kev, color="grey", linewidth=0.8, linestyle="--")
        bins.text(sweep.values[0], edge.energy_kev, f"{edge.symbol} K", va="bottom", color="grey")
    for crossover in sweep.crossovers:
        cnr.axvline(crossover.value, color="grey", linewidth=0.8)
        cnr.text(
            crossover.value,
            0.98,
            f"{crossover.below} → {crossover.above} ",
            transform=cnr.get_xaxis_transform(),
            rotation=90,
            ha="right",
            va="top",
        )
    label = sweep.quantity + ("" if sweep.quantity.endswith(".thickness_mm") else ", g/cm³")
    cnr.set(title="best CNR of each modality", xlabel=label, ylim=(0, None))
    bins.set(title="thresholds of the best plan, keV", xlabel=label)
    legend(cnr)
    legend(bins)
    return figure
