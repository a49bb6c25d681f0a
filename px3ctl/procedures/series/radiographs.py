"""A series of radiographs: its steps, its images, and how its regions change."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from px3ctl.acquisition.steps import Step
from px3ctl.config.region import Region
from px3ctl.imaging.counter_errors import Image
from px3ctl.procedures.procedure import Results
from px3ctl.procedures.radiograph.steps import Radiograph
from px3ctl.procedures.scan.index import ScanIndex
from px3ctl.procedures.scan.projections import Projector, map_kinds
from px3ctl.procedures.series.timing import repeated
from px3ctl.storage.runfile import RunFile


class RadiographSeries(Radiograph):
    """Flats, the sample frames again and again, and flats."""

    def steps(self) -> list[Step]:
        plan = self.planned.best
        flats = Step("flat", plan.flat_frames, plan)
        repeat = [Step("sample", plan.sample_frames, plan)]
        return [*repeated([flats], repeat, self.job.experiment, self.job.config), flats]

    def results(self, run: RunFile) -> Results:
        summary, arrays = super().results(run)
        return summary | {"series": _curves(ScanIndex(run), summary["analysis"]["regions"])}, arrays


def times_s(index: ScanIndex) -> list[float]:
    """Of the middle of each radiograph, from the first."""
    middles_s = [turn.views[0].takes[0].time_s for turn in index.turns]
    return [middle_s - middles_s[0] for middle_s in middles_s]


def series_images(index: ScanIndex) -> Iterator[dict[str, Image]]:
    """ABS and KES at each time, with the flats interpolated to it and defects filled in."""
    projector = Projector(index, index.config, map_kinds(index, (), None), None)
    for projection in projector.stream((turn.views[0] for turn in index.turns), threads=1):
        attenuation, kes = projection.images
        yield {"ABS": np.exp(-attenuation), "KES": kes}


def _curves(index: ScanIndex, regions: dict[str, Any]) -> dict[str, Any]:
    """By image and region, the mean at each time."""
    places = {name: Region.model_validate(region).index for name, region in regions.items()}
    means: dict[str, dict[str, list[float]]] = {"ABS": {}, "KES": {}}
    for images in series_images(index) if places else ():
        for quantity, image in images.items():
            for name, place in places.items():
                means[quantity].setdefault(name, []).append(float(image[place].mean()))
    return {"times_s": times_s(index), "means": means}
