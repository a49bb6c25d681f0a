"""Redraws the manual's pictures with the report's own plots, from simulated results.

px3ctl run examples/phantom.toml --out results
px3ctl screen examples/phantom.toml --strategy exhaustive --out results
python examples/element_map.py results
python docs/images/draw.py results
"""

import sys
from pathlib import Path

from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

import px3ctl
from px3ctl.report.page import style
from px3ctl.report.plots import image_figure, panels
from px3ctl.report.screening import ScreeningReport
from px3ctl.report.volume import COLOURS, VolumeReport


def element_figure(volume: px3ctl.Volume) -> Figure:
    report = VolumeReport(volume)
    figure, (overlay, *others) = panels(1 + len(report.elements), 1 + len(report.elements), 2.7)
    report.draw_overlay(overlay)
    overlay.set_title("with attenuation, simulated")
    for axes, element, colour in zip(others, report.elements, COLOURS, strict=False):
        image = volume.read(element, volume.summary["sections"]["overlay"]["z"])
        colours = LinearSegmentedColormap.from_list(element, ["black", colour])
        shown = axes.imshow(image, cmap=colours, vmin=0, extent=overlay.images[0].get_extent())
        figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
        axes.set(title=f"{element}, mg/mL", xlabel="x, mm")
    return figure


if __name__ == "__main__":
    run, screening = (px3ctl.open_run(Path(sys.argv[1]) / f"{name}.h5") for name in ("run", "screen"))
    analysis = run.summary["analysis"]
    images = {
        f"{name}, simulated: CNR {analysis['measured_cnr'][name]:.2f}": run.images[name]
        for name in ("KES", "ABS")
    }
    with style():
        figure = image_figure(images, analysis["regions"], analysis["pixel_um"])
        figure.savefig(Path(__file__).with_name("phantom.png"))
        figure = ScreeningReport(screening, screening.experiment).cnr_figure(0, 50)
        figure.suptitle("Barium against iodine, simulated")
        figure.savefig(Path(__file__).with_name("screening.png"))
        volume = px3ctl.open_volume(Path(sys.argv[1]) / "volume.h5")
        element_figure(volume).savefig(Path(__file__).with_name("elements.png"))
