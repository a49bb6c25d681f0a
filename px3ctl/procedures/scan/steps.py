"""The steps of a step-and-shoot scan."""

from __future__ import annotations

from dataclasses import replace

from px3ctl.acquisition.monitor import Progress
from px3ctl.acquisition.steps import Booking, Step
from px3ctl.errors import InputError
from px3ctl.procedures.procedure import Job, Results
from px3ctl.procedures.radiograph.steps import Radiograph
from px3ctl.storage.runfile import RunFile


class Tomography(Radiograph):
    name = "scan"

    @classmethod
    def check_job(cls, job: Job) -> None:
        for key in ("time_budget_s", "target_cnr"):
            if getattr(job.experiment.search, key):
                raise InputError(
                    f"{job.experiment.origin}: search.{key}: plans one radiograph, not a scan; "
                    "give exposure_s or count_level, and the frames in [acquisition]"
                )

    def steps(self) -> list[Step]:
        scan = self.job.experiment.scan
        plan = self.planned.best
        flats = Step("flat", plan.flat_frames)
        steps = [] if scan.flats == "end" else [flats]
        for index, angle_deg in enumerate(scan.angles_deg):
            if index and scan.flats_every and index % scan.flats_every == 0:
                steps.append(flats)
            steps.append(Step("sample", plan.sample_frames, angle_deg=angle_deg))
        if scan.flats != "start":
            steps.append(flats)
        return steps

    def reported(self, booking: Booking, planned_index: int | None) -> Booking:
        if booking.step.kind == "flat":
            booking = super().reported(booking, planned_index)
        if planned_index is None:
            return booking
        return replace(booking, progress=Progress("scan steps", planned_index + 1, len(self._steps)))

    def parting_angle_deg(self, found_deg: float) -> float | None:
        # A resumed scan finds the sample where it was interrupted.
        return found_deg if self.stored is None else self.job.experiment.scan.angles_deg[0]

    def results(self, run: RunFile) -> Results:
        summary, arrays = super().results(run)
        return summary | {"projections": self.job.experiment.scan.projections}, arrays
