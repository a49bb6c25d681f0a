"""The job that wrote a run file, so that its analysis can be done again."""

from __future__ import annotations

import importlib
from collections.abc import Mapping

from px3ctl.errors import InputError
from px3ctl.procedures.procedure import Job, Procedure
from px3ctl.storage.runfile import RunFile

# Imported on demand: the fits are slow to load.
_PROCEDURES = {
    "run": ("radiograph.steps", "Radiograph"),
    "scan": ("scan.steps", "Tomography"),
    "screen": ("screen.steps", "Screen"),
    "calibrate": ("calibrate.steps", "Calibrate"),
    "sequence": ("sequence.custom", "Custom"),
}


def stored_job(run: RunFile, regions: Mapping[str, str] | None) -> tuple[type[Procedure], Job]:
    experiment = run.experiment
    if run.procedure not in _PROCEDURES or experiment is None or run.instrument is None:
        raise InputError(f"{run.file}: holds the result of `{run.procedure}`, not an acquisition")
    if regions:
        experiment = experiment.replace(analysis={"regions": dict(regions)})
    module, name = _PROCEDURES[run.procedure]
    if run.procedure == "run" and experiment.series.count > 1:
        module = "series.radiographs"
        name = "RadiographSeries"
    if "max_frames" in run.options:
        name = "Improvised"
    kind: type[Procedure] = getattr(importlib.import_module(f"px3ctl.procedures.{module}"), name)
    return kind, Job(
        experiment=experiment, config=run.instrument, file=run.file, options=run.options, resume=True
    )
