"""The steps of a step-and-shoot scan."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import cached_property

from px3ctl.acquisition.steps import PlacedStep, Step
from px3ctl.monitor import Progress
from px3ctl.planning.plan import ScanPlan, SpectralPlan, scan_of
from px3ctl.procedures.procedure import Job, Results
from px3ctl.procedures.radiograph import Radiograph
from px3ctl.procedures.series import repeated
from px3ctl.radiography.run_analysis import flat_changes, flat_drift_warnings
from px3ctl.reconstruction.projections import first_view
from px3ctl.storage.runfile import RunFile


class Tomography(Radiograph):
    """Every threshold pair is taken before the sample turns on, so that no stage error lies between them.

    Their order is reversed from view to view. That spares a change of thresholds, and gives each pair the
    same mean time, so that drift does not favour one.
    """

    name = "scan"

    @classmethod
    def fixes_frames(cls, job: Job) -> bool:
        return not job.experiment.scan.is_timed

    def describe(self) -> str:
        return self._scan_plan.describe() if self._scan_plan else super().describe()

    def steps(self) -> list[Step]:
        return repeated([], self._one_volume(), self.job.experiment, self.job.config)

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

    def _one_volume(self) -> list[Step]:
        scan = self.job.experiment.scan
        exposures, flat_frames = self._exposures()
        steps: list[Step] = []

        def add(kind: str, angle_deg: float | None = None, vertical_mm: float | None = None) -> None:
            group = (
                [Step("flat", flat_frames, e.settings) for e in exposures] if kind == "flat" else exposures
            )
            steps.extend([replace(group[0], angle_deg=angle_deg, vertical_mm=vertical_mm), *group[1:]])
            exposures.reverse()

        heights_mm: tuple[float | None, ...] = scan.vertical_mm or (None,)
        for height, vertical_mm in enumerate(heights_mm):
            if height or scan.flats != "end":
                add("flat")
            for index, angle_deg in enumerate(self._angles_deg):
                if index and scan.flats_every and index % scan.flats_every == 0:
                    add("flat")
                add("sample", angle_deg, None if index else vertical_mm)
        if scan.flats != "start":
            add("flat")
        if self.job.experiment.series.count > 1:  # each repeat starts from the same place
            steps[0] = replace(steps[0], angle_deg=scan.start_deg, vertical_mm=heights_mm[0])
        return steps

    def _exposures(self) -> tuple[list[Step], int]:
        """A view's steps, and the flats of each in a series."""
        plan = self._scan_plan
        if plan is None:
            best = self.planned.best
            return [Step("sample", best.sample_frames, best)], best.flat_frames
        pairs = zip(plan.exposures, plan.settings, strict=True)
        return [Step("sample", exposure.frames, settings) for exposure, settings in pairs], plan.flat_frames
