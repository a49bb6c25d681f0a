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
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.transforms import offset_copy
from numpy.typing import NDArray

from px3ctl.config.layers import Layer
from px3ctl.config.region import Region
from px3ctl.config.settings import Settings
from px3ctl.physics.attenuation import KEdge
from px3ctl.physics.grid import ENERGY_KEV

WIDTH = 11.0
BIN_COLOURS = "#56b4e9", "#e69f00"
_LEGEND_HEIGHT = 0.7  # inches
_CHARACTERS_ACROSS = 150  # of a legend as wide as a figure
_REGION_COLOURS = "#ffd400", "#35d0ff", "#7dff6b", "#ff8ad8", "#ff9d3b", "#b9a5ff"
_MARKS = {"predicted": ("+", "#d7191c", 13), "measured": ("o", "black", 10), "direct": (".", "white", 4)}


def panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in rows of the given height."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * height), layout=ConstrainedLayoutEngine(wspace=0.08, hspace=0.06))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(axes: Axes, **options: Any) -> None:
    """Of all labelled lines, whatever their names start with. Without a `loc`, it lies below the axes."""
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith("_child")]
    labels = [str(line.get_label()) for line in lines]
    if "loc" not in options:
        grid = axes.get_gridspec()
        characters = _CHARACTERS_ACROSS // (grid.ncols if grid else 1)
        options = {
            "ncols": max(characters // (max(map(len, labels), default=0) + 8), 1),
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": offset_copy(axes.transAxes, axes.get_figure(root=True), y=-28, units="points"),
            "facecolor": "#e4e8ec",
            "edgecolor": "none",
            "markerscale": 0.7,
        } | options
    axes.legend(lines, labels, fontsize=8, **options)


def draw_scale_bar(axes: Axes, columns: int, pixel_um: float | None) -> None:
    """Below an image, at the right. Without a pixel size, its length is in pixels."""
    longest = columns * (pixel_um or 1) / 4
    decade = 10.0 ** math.floor(math.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest * (1 + 1e-9))
    label = f"{length:g} pixels"
    if pixel_um:
        label = f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm"
    start = 1 - length / (pixel_um or 1) / columns
    below = offset_copy(axes.transAxes, axes.get_figure(root=True), y=-24, units="points")
    bar = Line2D([start, 1], [0, 0], transform=below, color="black", linewidth=3, solid_capstyle="butt")
    axes.add_artist(bar).set_clip_on(False)
    axes.text(start, 0, f"{label} ", transform=below, ha="right", va="center", fontsize=8)


def draw_image(
    axes: Axes, title: str, image: NDArray[Any], regions: Mapping[str, str], pixel_um: float | None = None
) -> None:
    """Regions are outlined, and numbered above the image."""
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite[:: finite.size // 50_000 + 1], [0.2, 99.8]) if finite.size else (0, 1)
    colours = mpl.colormaps["gray"].with_extremes(bad="#b3261e")
    squat = image.shape[1] > 4 * image.shape[0]
    shown = axes.imshow(image, cmap=colours, vmin=low, vmax=high, aspect="auto" if squat else "equal")
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.025, 1)))
    axes.set_autoscale_on(False)
    axes.set_title(title, pad=16 if regions else None)
    draw_scale_bar(axes, image.shape[1], pixel_um)
    taken: list[float] = []
    for number, text in enumerate(regions.values(), 1):
        region = Region.model_validate(text)
        colour = _region_colour(number)
        _outline(axes, region, colour)
        column = region.circles[0][1] if region.circles else (sum(region.columns) - 1) / 2
        while any(abs(column - other) < 0.03 * image.shape[1] for other in taken):
            column += 0.01 * image.shape[1]
        taken.append(column)
        axes.annotate(
            str(number),
            (column, 1),
            (0, 3),
            xycoords=axes.get_xaxis_transform(),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=7,
            bbox={"facecolor": colour, "edgecolor": "none", "pad": 1},
        ).set_in_layout(False)


def _region_colour(number: int) -> str:
    return _REGION_COLOURS[(number - 1) % len(_REGION_COLOURS)]


def _outline(axes: Axes, region: Region, colour: str) -> None:
    (top, bottom), (left, right) = region.rows, region.columns
    if region.is_rectangle:
        corner = left - 0.5, top - 0.5
        axes.add_patch(Rectangle(corner, right - left, bottom - top, fill=False, color=colour))
    elif (inside := region.inside()).any():
        columns = np.arange(left - 1, right + 1)
        rows = np.arange(top - 1, bottom + 1)
        axes.contour(columns, rows, np.pad(inside, 1), [0.5], colors=colour, linewidths=1)


def image_figure(
    images: Mapping[str, NDArray[Any]], regions: Mapping[str, str], pixel_um: float | None = None
) -> Figure:
    rows, columns = next(iter(images.values())).shape
    across = min(len(images), 2)
    height = float(np.clip(9 / across * rows / columns, 1.5, 4.5)) + 0.9
    figure, all_axes = panels(len(images), across, height)
    for axes, (title, image) in zip(all_axes, images.items(), strict=True):
        draw_image(axes, title, image, regions, pixel_um)
    if regions:
        figure.set_figheight(figure.get_figheight() + _LEGEND_HEIGHT)
        keys = [Rectangle((0, 0), 1, 1, color=_region_colour(number + 1)) for number in range(len(regions))]
        labels = [f"{number} {name[:40]}" for number, name in enumerate(regions, 1)]
        columns = max(_CHARACTERS_ACROSS // (max(map(len, labels)) + 8), 1)
        figure.legend(keys, labels, loc="outside lower center", ncols=columns, frameon=False)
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
        legend(axes)
    axes.set(title=panel.title, xlabel="low threshold, keV", ylabel="high threshold, keV")
    axes.locator_params(integer=True, nbins=7, steps=[1, 2, 5, 10])


def map_figure(
    maps: Sequence[MapPanel], threshold_kev: NDArray[Any], edges: Sequence[KEdge], columns: int = 3
) -> Figure:
    figure, all_axes = panels(len(maps), columns, 0.78 * WIDTH / columns + 0.5)
    for axes, panel in zip(all_axes, maps, strict=True):
        draw_map(axes, panel, threshold_kev, edges)
    return figure


def absorbance_figure(cases: Sequence[tuple[str, Mapping[str, Layer], Settings]]) -> Figure:
    """For each title, the materials' spectra under the two bins of the settings."""
    figure, all_axes = panels(len(cases), min(len(cases), 3), 3.5)
    for axes, (title, materials, settings) in zip(all_axes, cases, strict=True):
        start, stop = max(settings.low_kev - 10, min(settings.low_kev - 1, 9)), settings.voltage_kv
        shown = (start <= ENERGY_KEV) & (stop >= ENERGY_KEV)
        for name, layer in materials.items():
            axes.plot(ENERGY_KEV[shown], layer.absorbance_spectrum()[shown], label=name[:40])
        bins_kev = {"low": (settings.low_kev, settings.high_kev), "high": (settings.high_kev, stop)}
        above = axes.get_xaxis_transform()
        for (name, (bottom, top)), colour in zip(bins_kev.items(), BIN_COLOURS, strict=True):
            axes.axvspan(bottom, top, color=colour, alpha=0.22, linewidth=0)
            axes.text((bottom + top) / 2, 1.01, name, transform=above, ha="center", va="bottom", fontsize=8)
        axes.set(xlim=(start, stop), ylim=(0, None), xlabel="energy, keV", ylabel="absorbance")
        legend(axes)
        axes.set_title(title, pad=14)
    return figure
