"""Images, CNR maps and absorbance spectra."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from px3ctl.config.experiment import Region
from px3ctl.config.layers import Layer
from px3ctl.config.settings import Settings
from px3ctl.physics.attenuation import KEdge
from px3ctl.physics.grid import ENERGY_KEV

WIDTH = 11.0
BIN_COLOURS = "#56b4e9", "#e69f00"
_MARKS = {"predicted": ("+", "#d7191c", 13), "measured": ("o", "black", 10), "direct": (".", "white", 4)}


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in rows of the given height."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * height), layout=ConstrainedLayoutEngine(wspace=0.08, hspace=0.06))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(axes: Axes, **options: Any) -> None:
    """Of all labelled lines, also those whose names start with an underscore."""
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith("_child")]
    axes.legend(lines, [str(line.get_label()) for line in lines], fontsize=8, **options)


def draw_image(axes: Axes, title: str, image: NDArray[Any], regions: Mapping[str, str]) -> None:
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite[:: finite.size // 50_000 + 1], [0.5, 99.5]) if finite.size else (0, 1)
    colours = mpl.colormaps["gray"].with_extremes(bad="#b3261e")
    squat = image.shape[1] > 4 * image.shape[0]
    shown = axes.imshow(image, cmap=colours, vmin=low, vmax=high, aspect="auto" if squat else "equal")
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.025, 1)))
    axes.set_title(title)
    for name, text in regions.items():
        region = Region.model_validate(text)
        (top, bottom), (left, right) = region.rows, region.columns
        axes.add_patch(
            Rectangle((left - 0.5, top - 0.5), right - left, bottom - top, fill=False, color="#ffd400")
        )
        box = {"facecolor": "#ffd400", "edgecolor": "none", "pad": 1}
        axes.annotate(
            name[:30], (right, top), (3, 0), textcoords="offset points", va="top", fontsize=8, bbox=box
        ).set_in_layout(False)


def image_figure(images: Mapping[str, NDArray[Any]], regions: Mapping[str, str]) -> Figure:
    rows, columns = next(iter(images.values())).shape
    figure, all_axes = panels(len(images), 2, float(np.clip(4.5 * rows / columns, 1.5, 4.5)) + 0.6)
    for axes, (title, image) in zip(all_axes, images.items(), strict=True):
        draw_image(axes, title, image, regions)
    return figure


@dataclass(frozen=True)
class MapPanel:
    title: str
    values: NDArray[Any]
    """Shape (low, high)."""
    marks: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """(low, high) by kind: predicted, measured or direct."""
    limits: tuple[float, float] | None = None
    is_ratio: bool = False


def draw_map(axes: Axes, panel: MapPanel, threshold_kev: NDArray[Any], edges: Sequence[KEdge]) -> None:
    """Pairs without a value are grey."""
    no_value = np.where(np.triu(np.isnan(panel.values), 1), 1.0, np.nan)
    axes.pcolormesh(threshold_kev, threshold_kev, no_value.T, cmap="Greys", vmin=0, vmax=3.5)
    low, high = panel.limits or (0, max(float(np.nan_to_num(panel.values).max()), 1e-6))
    colours = "RdBu_r" if panel.is_ratio else "viridis"
    mesh = axes.pcolormesh(threshold_kev, threshold_kev, panel.values.T, cmap=colours, vmin=low, vmax=high)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
    for edge in edges:
        if threshold_kev[0] <= edge.energy_kev <= threshold_kev[-1]:
            axes.axvline(edge.energy_kev, color="#e8590c", linewidth=0.8, linestyle="--")
            axes.axhline(edge.energy_kev, color="#e8590c", linewidth=0.8, linestyle="--")
            axes.text(edge.energy_kev, threshold_kev[0], f" {edge.symbol} K", fontsize=8, color="#e8590c")
    for kind, points in panel.marks.items():
        marker, colour, size = _MARKS[kind]
        label = "measured directly" if kind == "direct" else f"{kind} optimum"
        fill = "none" if kind == "measured" else colour
        axes.plot(*zip(*points, strict=True), marker, color=colour, mfc=fill, ms=size, mew=1.6, label=label)
    if any(panel.marks.values()):
        legend(axes, loc="lower right", bbox_to_anchor=(1, 0.07), facecolor="#d8dee4", markerscale=0.7)
    axes.set(title=panel.title, xlabel="low threshold, keV", ylabel="high threshold, keV")
    axes.locator_params(integer=True, nbins=7, steps=[1, 2, 5, 10])


def map_figure(
    maps: Sequence[MapPanel], threshold_kev: NDArray[Any], edges: Sequence[KEdge], columns: int = 3
) -> Figure:
    figure, all_axes = panels(len(maps), columns, 0.78 * WIDTH / columns + 0.2)
    for axes, panel in zip(all_axes, maps, strict=True):
        draw_map(axes, panel, threshold_kev, edges)
    return figure


def draw_absorbance(axes: Axes, materials: Mapping[str, Layer], settings: Settings) -> None:
    start, stop = max(settings.low_kev - 10, 5), settings.voltage_kv
    shown = (start <= ENERGY_KEV) & (stop >= ENERGY_KEV)
    for name, layer in materials.items():
        axes.plot(ENERGY_KEV[shown], layer.absorbance_spectrum()[shown], label=name[:40])
    limits = settings.low_kev, settings.high_kev, stop
    for index, colour in enumerate(BIN_COLOURS):
        axes.axvspan(limits[index], limits[index + 1], color=colour, alpha=0.22, linewidth=0)
        middle = (limits[index] + limits[index + 1]) / 2
        axes.text(
            middle, 0.02, f"bin {index + 1}", transform=axes.get_xaxis_transform(), ha="center", fontsize=8
        )
    axes.set(xlim=(start, stop), ylim=(0, None), xlabel="energy, keV", ylabel="absorbance")
    legend(axes, loc="upper right")


def absorbance_figure(cases: Sequence[tuple[str, Mapping[str, Layer], Settings]]) -> Figure:
    figure, all_axes = panels(len(cases), min(len(cases), 3), 3.2)
    for axes, (title, materials, settings) in zip(all_axes, cases, strict=True):
        draw_absorbance(axes, materials, settings)
        axes.set_title(title)
    return figure
