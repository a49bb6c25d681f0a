"""The steps of a step-and-shoot scan."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property

from px3ctl.acquisition.steps import PlacedStep, Step
from px3ctl.monitor import Progress
from px3ctl.planning.plan import ScanPlan, SpectralPlan, scan_of
from px3ctl.planning.steps import volume_steps
from px3ctl.planning.warnings import view_warnings
from px3ctl.procedures.procedure import Job, Results
from px3ctl.procedures.radiograph import Radiograph
from px3ctl.procedures.sequence import repeated
from px3ctl.radiography.run_analysis import flat_changes, flat_drift_warnings
from px3ctl.reconstruction.projections import first_view
from px3ctl.storage.output import describe_time
from px3ctl.storage.runfile import RunFile


class Tomography(Radiograph):
    name = "scan"

    @classmethod
    def fixes_frames(cls, job: Job) -> bool:
        return not job.experiment.scan.is_timed

    def describe(self) -> str:
        plan = self._scan_plan
        if plan is None:
            return super().describe()
        count = self.job.experiment.series.count
        return plan.describe() + (
            f"; {count} volumes of {describe_time(plan.duration_s)}" if count > 1 else ""
        )

    def steps(self) -> list[Step]:
        experiment = self.job.experiment
        scan = experiment.scan
        if plan := self._scan_plan:
            pairs = zip(plan.exposures, plan.settings, strict=True)
            view = [Step("sample", exposure.frames, settings) for exposure, settings in pairs]
            flat_frames = plan.flat_frames
        else:
            best = self.planned.best
            view = [Step("sample", best.sample_frames, best)]
            flat_frames = best.flat_frames
        volume = volume_steps(scan, view, flat_frames, self._angles_deg)
        if experiment.series.count > 1:  # each repeat starts from the same place
            lowest_mm = min(scan.vertical_mm, default=None)
            volume[0] = replace(volume[0], angle_deg=scan.start_deg, vertical_mm=lowest_mm)
        return repeated([], volume, experiment, self.job.config)

    def notes(self) -> Iterable[str]:
        if plan := self.planned.spectral:
            return view_warnings(self.job.experiment, self.job.config, plan.focus, of_maps=True)
        return super().notes()

    def reported(self, placed: PlacedStep, planned_index: int | None) -> PlacedStep:
        if placed.step.kind == "flat":
            placed = super().reported(placed, planned_index)
        if planned_index is None:
            return placed
        return replace(placed, progress=Progress("scan steps", planned_index + 1, len(self._steps)))

    def parting_angle_deg(self, found_deg: float) -> float | None:
        # A resumed scan finds the sample where it was interrupted.
        return found_deg if self.stored is None else self.job.experiment.scan.start_deg

    def results(self, run: RunFile) -> Results:
        plan = self._scan_plan
        if isinstance(plan, SpectralPlan):
            changes = flat_changes(run)
            summary = {
                "spectral": asdict(plan),
                "flat_changes": list(changes.values()),
                "warnings": [*self.planned.warnings, *flat_drift_warnings(changes)],
            }
            arrays = first_view(run)
        else:
            summary, arrays = super().results(run)
            summary |= {"scan": asdict(plan)} if plan else {}
        return summary | {"projections": len(self._angles_deg)}, arrays

    @cached_property
    def _scan_plan(self) -> ScanPlan | None:
        return scan_of(self.planned)

    @cached_property
    def _angles_deg(self) -> list[float]:
        scan = self.job.experiment.scan
        return scan.angles_for(self._scan_plan.projections) if self._scan_plan else scan.angles_deg
