"""A calibration's goodness-of-fit plots."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from px3ctl.config.calibration import Calibration, Curve
from px3ctl.report.page import Chapter
from px3ctl.report.plots import WIDTH, legend, panels


def calibration_sections(calibration: Calibration) -> list[Chapter]:
    made = calibration.conditions
    absorbance = {name: fit.absorbance for name, fit in calibration.materials.items()}
    pile_up = {
        name: _per_current(curve) for name, curve in calibration.pile_up.items() if min(curve.fitted) > 0
    }
    spectrum = {"open beam": calibration.spectrum}
    fits = [
        ("Detected spectrum", spectrum, "threshold, keV", "counts / (keV pixel s µA)"),
        ("Absorbance, container included", absorbance, "threshold, keV", "absorbance"),
        ("Count-rate linearity", {"both bins": calibration.linearity}, "current, µA", "counts / (pixel s)"),
        (
            "Pile-up: counts lost and gained",
            pile_up,
            "current, µA",
            "counts per µA, over those at the lowest",
        ),
    ]
    facts = [
        ("Source", "{} kV, {} to {} µA, {} focus".format(made.voltage_kv, *made.current_ua, made.focus)),
        ("Detector", f"{made.threshold_kev[0]:g} to {made.threshold_kev[1]:g} keV, {made.count_mode}"),
    ]
    note = "In each plot, dots are measured and lines are the fit."
    sections = [Chapter("Settings that the calibration covers", note, facts)]
    for title, curves, x_label, y_label in fits:
        if curves:
            sections.append(Chapter(title, figures=[partial(_fit_figure, curves, x_label, y_label)]))
    return [*sections, Chapter("Noise and defects", figures=[partial(_noise_figure, calibration)])]


def _per_current(curve: Curve) -> Curve:
    scale = curve.x[0] / curve.fitted[0] / np.array(curve.x)
    values = {name: tuple(scale * getattr(curve, name)) for name in ("measured", "uncertainty", "fitted")}
    return curve.model_copy(update=values)


def _fit_figure(curves: Mapping[str, Curve], x_label: str, y_label: str) -> Figure:
    figure = Figure(figsize=(WIDTH, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1])
    for name, curve in curves.items():
        points = np.array([curve.x, curve.measured, curve.uncertainty, curve.fitted])
        x, measured, error, fitted = points[:, np.argsort(curve.x)]
        (line,) = top.plot(x, fitted, linewidth=1, label=name[:40])
        top.plot(x, measured, ".", color=line.get_color())
        bottom.plot(x, (measured - fitted) / error, ".", color=line.get_color())
    bottom.axhspan(-2, 2, color="#eaeef2", zorder=0)
    top.set(ylabel=y_label)
    bottom.set(xlabel=x_label, ylabel="residual / error")
    legend(top)
    return figure


def _noise_figure(calibration: Calibration) -> Figure:
    figure, (axes, defects) = panels(2, 2, 3.8)
    noise = calibration.noise
    level, gamma = np.array([noise.points.x, noise.points.measured])
    widths = np.array([np.inf if width is None else round(width) for width in noise.width_kev])
    for width in np.unique(widths):
        at = widths == width
        x = np.geomspace(level[at].min(), level[at].max(), 60)
        label = f"{width:g} keV wide" if np.isfinite(width) else "high bin"
        (line,) = axes.plot(x, np.sqrt(noise.as_law().fano(x, width)), linewidth=1, label=label)
        axes.plot(level[at], gamma[at], ".", color=line.get_color())
    axes.set(xscale="log", xlabel="mean count", ylabel="Gamma = sigma / √count", ylim=(0, 1.2 * gamma.max()))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    legend(axes, ncols=2)
    rows, columns = calibration.conditions.shape
    defects.plot(*np.array(calibration.defects).reshape(-1, 2).T[::-1], ".", markersize=2, color="#b3261e")
    defects.set(
        title="defective pixels", xlim=(-8, columns + 8), ylim=(rows, -1), xlabel="column", ylabel="row"
    )
    return figure
