"""The steps of a run."""

from __future__ import annotations

from px3ctl.acquisition.steps import Step
from px3ctl.procedures.procedure import Results
from px3ctl.procedures.radiograph.analysis import analyze_run, summarize
from px3ctl.procedures.sequence.procedure import Sequence
from px3ctl.storage.runfile import RunFile


class Radiograph(Sequence):
    name = "run"

    def steps(self) -> list[Step]:
        plan = self.planned.best
        return [Step("flat", plan.flat_frames), Step("sample", plan.sample_frames)]

    def results(self, run: RunFile) -> Results:
        analysis = analyze_run(run, self.job.experiment)
        return summarize(run, self.job.experiment, analysis), analysis.arrays()
