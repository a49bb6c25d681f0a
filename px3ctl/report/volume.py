"""The HTML report of a reconstruction."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from px3ctl.processing.geometry import Pixels
from px3ctl.report import scan_text
from px3ctl.report.page import Chapter, render
from px3ctl.report.plots import WIDTH, legend, panels
from px3ctl.storage.volume import ATTENUATION, VolumeFile

COLOURS = "#ff9f1c", "#2ec4f1", "#f15bb5", "#7ae582"
_FILLED = "#d55e00"
_FILLED_NOTE = "Red marks the rays, in any row, that could not be decomposed and were filled in."
_FAINT_SIGMAS = 4  # a scale ends no lower than this many errors of a voxel, so that noise looks like noise


class VolumeReport:
    def __init__(self, volume: VolumeFile) -> None:
        self.volume = volume
        self.summary = volume.summary
        self.elements = list(self.summary["sigma_mg_ml"])
        self._previews = volume.previews()
        self._voxel_mm = self.summary["voxel_um"] / 1000

    def sections(self) -> list[Chapter]:
        summary = self.summary
        note = (
            "Each region's mean ± its standard error, which is from noise alone."
            if summary["regions"]
            else ""
        )
        sections = [Chapter("", facts=scan_text.volume_facts(self.volume))]
        if self.elements:
            sections.append(Chapter("Elements over the attenuation", figures=[self._overlay_figure]))
        if summary["regions"]:
            curves = [self._series_figure] if len(summary["times_s"]) > 1 else []
            sections.append(
                Chapter("Regions", note, tables=scan_text.region_tables(self.volume), figures=curves)
            )
        for name, described in summary["maps"].items():
            files = ", ".join(described["files"][:2]) + " and so on" * (len(described["files"]) > 2)
            note = f"The {described['quantity']}, in {described['unit']}: {files}.{self._averaging()}"
            sections.append(Chapter(name, note, figures=[partial(self._sections_figure, name)]))
        note = _FILLED_NOTE if any(summary.get("filled_rays", {}).values()) else ""
        sections.append(Chapter("Sinograms of the middle row", note, figures=[self._sinogram_figure]))
        return [*sections, Chapter("Record", facts=self._record())]

    def draw_section(self, axes: Axes, name: str, plane: str) -> Any:
        """`plane` is xy, xz or yz."""
        place = self.summary["sections"][name]
        (across,) = set("xyz") - set(plane)
        low, high = self._limits(name)
        colours = "magma" if name in self.elements else "gray"
        image = self._previews[f"{name}_{plane}"]
        shown = axes.imshow(image, cmap=colours, vmin=low, vmax=high, extent=self._extent(plane))
        axes.locator_params(nbins=4)
        axes.set_title(f"{across} = {place[across]}", y=1)
        axes.set(xlabel=f"{plane[0]}, mm", ylabel=f"{plane[1]}, mm")
        return shown

    def draw_overlay(self, axes: Axes) -> list[Patch]:
        """Each element in its colour, over the attenuation in grey. Returns the entries of a legend."""
        grey = np.clip(self._previews[f"{ATTENUATION}_overlay"] / self._limits(ATTENUATION)[1], 0, 1) ** 0.6
        picture = np.repeat(0.75 * grey[..., None], 3, axis=2)
        entries = []
        for name, colour in zip(self.elements, COLOURS, strict=False):
            full = self._limits(name)[1]
            opacity = np.clip(gaussian_filter(self._previews[f"{name}_overlay"], 0.8) / full, 0, 1)[..., None]
            picture += opacity * (np.array(to_rgb(colour)) - picture)
            entries.append(Patch(color=colour, label=f"{name}, 0 to {full:.3g} mg/mL"))
        axes.imshow(picture, extent=self._extent("xy"))
        height = self.summary["sections"]["overlay"]["z"]
        axes.set(title=f"z = {height}", xlabel="x, mm", ylabel="y, mm")
        return entries

    def _overlay_figure(self) -> Figure:
        figure, (axes,) = panels(1, 1, 6.0)
        axes.legend(
            handles=self.draw_overlay(axes), loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False
        )
        return figure

    def _sections_figure(self, name: str) -> Figure:
        """Its margins are fixed, since a layout engine would take as long as the drawing."""
        slices, _, columns = self.summary["shape"]
        mosaic: list[Any] = [["xy", "xz"], ["xy", "yz"]]
        height = 5.0
        if slices == 1:
            mosaic, height = [["xy"]], 6.0
        elif slices > 0.45 * columns:
            mosaic, height = [["xy", "xz", "yz"]], min(2.4 * max(slices / columns, 1) + 0.9, 10)
        figure = Figure(figsize=(WIDTH, height))
        margins = {"left": 0.06, "right": 0.89, "bottom": 0.5 / height, "top": 1 - 0.3 / height}
        by_plane = figure.subplot_mosaic(mosaic, gridspec_kw={**margins, "wspace": 0.22, "hspace": 0.35})
        shown = [self.draw_section(axes, name, plane) for plane, axes in by_plane.items()]
        figure.colorbar(
            shown[0], cax=figure.add_axes((0.91, 0.2, 0.015, 0.66)), label=self.volume.units[name]
        )
        return figure

    def _sinogram_figure(self) -> Figure:
        names = [*self.elements, ATTENUATION]
        figure, all_axes = panels(len(names), len(names) if len(names) < 5 else 3, 3.4)
        views = self.summary["turns"][0]["views"]
        for axes, name in zip(all_axes, names, strict=True):
            sinogram = self._previews[f"{name}_sinogram"]
            low, high = np.percentile(sinogram, [0.5, 99.5])
            extent = 0, sinogram.shape[1], views, 0
            shown = axes.imshow(sinogram, cmap="gray", vmin=low, vmax=high, aspect="auto", extent=extent)
            figure.colorbar(shown, ax=axes)
            if (filled := self._previews.get(f"{name}_filled")) is not None:
                marks = np.dstack([np.full((*filled.shape, 3), to_rgb(_FILLED)), 0.6 * (filled > 0)])
                axes.imshow(marks, aspect="auto", extent=extent)
            unit = "mg/cm²" if name in self.elements else "−ln(transmission)"
            axes.set(title=f"{name}, {unit}", xlabel="column", ylabel="view")
        return figure

    def _series_figure(self) -> Figure:
        names = self.elements or list(self.volume.units)
        figure, all_axes = panels(len(names), min(len(names), 2), 3.4)
        regions = self.summary["regions"]
        for axes, name in zip(all_axes, names, strict=True):
            for label in dict.fromkeys(region["name"] for region in regions):
                means = [region["mean"][name] for region in regions if region["name"] == label]
                axes.plot(self.summary["times_s"], means, ".-", label=label[:30])
            axes.set(xlabel="time, s", ylabel=f"{name}, {self.volume.units[name]}")
            legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    def _limits(self, name: str) -> tuple[float, float]:
        images = [gaussian_filter(self._previews[f"{name}_{plane}"], 1) for plane in ("xy", "xz", "yz")]
        values: Pixels = np.concatenate([image.ravel() for image in images])
        low, high = np.percentile(values, [0.1, 99.9]).tolist()
        if name in self.elements:
            noise = self.summary["sigma_mg_ml"][name] / np.prod(self.summary["preview_binning"]) ** (2 / 3)
            return 0.0, max(high, _FAINT_SIGMAS * noise)
        return (0.0, max(high, 1e-6)) if name == ATTENUATION else (low, high)

    def _extent(self, plane: str) -> tuple[float, float, float, float]:
        """From the volume's corner, with the first row at the top, as ImageJ shows it."""
        size_mm = dict(zip("zyx", np.multiply(self.summary["shape"], self._voxel_mm).tolist(), strict=True))
        return 0, size_mm[plane[0]], size_mm[plane[1]], 0

    def _averaging(self) -> str:
        factor = self.summary["preview_binning"][2]
        words = [f"binned by {factor}"] * (factor > 1) + ["averaged over the series"] * (
            len(self.summary["times_s"]) > 1
        )
        return f" The pictures are {' and '.join(words)}." if words else ""

    def _record(self) -> list[tuple[str, str]]:
        summary = self.summary
        method = "FDK with the {filter} filter; binning {binning}; rings: {rings}".format(**summary)
        facts = [
            ("File", f"{self.volume.file.name}, format version {self.volume.format_version}"),
            ("Scan", f"{summary['source']}, {sum(turn['views'] for turn in summary['turns'])} views"),
            ("Method", method),
            ("Model", "calibrated" if summary["calibrated"] else "not calibrated"),
        ]
        if summary["bases"]:
            facts.append(("Basis materials", ", ".join(summary["bases"])))
        return facts


def volume_html(volume: VolumeFile, *, page: bool = True) -> str:
    summary = volume.summary
    sections = VolumeReport(volume).sections()
    return render(
        f"Volume: {volume.title}", sections, summary["warnings"], simulated=summary["simulated"], page=page
    )
