"""Redraws the manual's pictures with the report's own plots, from simulated results.

px3ctl run examples/phantom.toml --out results
px3ctl screen examples/phantom.toml --strategy exhaustive --out results
python docs/images/draw.py results
"""

import sys
from pathlib import Path

import px3ctl
from px3ctl.report.page import style
from px3ctl.report.plots import image_figure
from px3ctl.report.screening import ScreeningReport

if __name__ == "__main__":
    run, screening = (px3ctl.open_run(Path(sys.argv[1]) / f"{name}.h5") for name in ("run", "screen"))
    analysis = run.summary["analysis"]
    images = {
        f"{name}, simulated: CNR {analysis['measured_cnr'][name]:.2f}": run.images[name]
        for name in ("KES", "ABS")
    }
    with style():
        image_figure(images, analysis["regions"]).savefig(Path(__file__).with_name("phantom.png"))
        figure = ScreeningReport(screening, screening.experiment).cnr_figure(0, 50)
        figure.suptitle("Barium against iodine, simulated")
        figure.savefig(Path(__file__).with_name("screening.png"))
