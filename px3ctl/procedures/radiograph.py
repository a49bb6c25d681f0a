"""The steps of a run."""

from __future__ import annotations

from typing import Any

import numpy as np

from px3ctl.acquisition.steps import Step
from px3ctl.config.region import Region
from px3ctl.procedures.procedure import Results
from px3ctl.procedures.sequence import StepSequence, repeated
from px3ctl.processing.open_beam import drift_warnings
from px3ctl.radiography.run_analysis import analyze_run, summarize
from px3ctl.reconstruction.projections import series_images, times_s
from px3ctl.storage.runfile import RunFile
from px3ctl.storage.scan_index import ScanIndex


class Radiograph(StepSequence):
    name = "run"

    def steps(self) -> list[Step]:
        plan = self.planned.best
        return [Step("flat", plan.flat_frames), Step("sample", plan.sample_frames)]

    def results(self, run: RunFile) -> Results:
        analysis = analyze_run(run, self.job.experiment)
        return summarize(run, self.job.experiment, analysis), analysis.arrays()


class RadiographSeries(Radiograph):
    """Flats, the sample frames again and again, and flats."""

    def steps(self) -> list[Step]:
        plan = self.planned.best
        flats = Step("flat", plan.flat_frames, plan)
        repeat = [Step("sample", plan.sample_frames, plan)]
        return [*repeated([flats], repeat, self.job.experiment, self.job.config), flats]

    def results(self, run: RunFile) -> Results:
        summary, arrays = super().results(run)
        series, warnings = _curves(ScanIndex(run), summary["analysis"]["regions"])
        return summary | {"series": series, "warnings": [*summary["warnings"], *warnings]}, arrays


def _curves(index: ScanIndex, regions: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """By image and region, the mean at each time; and a warning of drift."""
    places = {name: Region.model_validate(region).index for name, region in regions.items()}
    means: dict[str, dict[str, list[float]]] = {"ABS": {}, "KES": {}}
    drifts = []
    for images, drift in series_images(index) if places else ():
        drifts.append(drift)
        for quantity, image in images.items():
            for name, place in places.items():
                means[quantity].setdefault(name, []).append(float(image[place].mean()))
    return {"times_s": times_s(index), "means": means}, drift_warnings(
        max(np.nan_to_num(drifts), key=abs, default=0)
    )
