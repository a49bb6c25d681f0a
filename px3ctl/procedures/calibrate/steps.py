"""The steps of a calibration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from px3ctl.acquisition.steps import Booking, Step
from px3ctl.errors import InputError
from px3ctl.procedures.calibrate.fit import fit_calibration
from px3ctl.procedures.calibrate.schedule import Schedule, schedule
from px3ctl.procedures.points.keeper import PointKeeper
from px3ctl.procedures.points.measured import Layout, MeasuredPoint, Point
from px3ctl.procedures.points.procedure import PointSeries
from px3ctl.procedures.points.stored import flat_change_warnings, stored_points
from px3ctl.procedures.procedure import Job, Results
from px3ctl.storage.runfile import RunFile

CALIBRATION_FILE = "calibration.json"
_DARK_FRAMES = 5


class Calibrate(PointSeries):
    name = "calibrate"
    other_files = (CALIBRATION_FILE,)

    @classmethod
    def as_recorded(cls, job: Job) -> Job:
        # An earlier calibration may guide the plan, but must leave no trace in the new one.
        config = job.config.model_copy(update={"calibration": None})
        # Counter errors left in would swamp the narrow windows of the threshold scan.
        experiment = job.experiment.replace(analysis={"reject_counter_errors": True})
        return replace(job, config=config, experiment=experiment)

    def describe(self) -> str:
        points = self._schedule.points
        first = points[0].settings
        return (
            f"calibration at {first.voltage_kv} kV, "
            f"up to {max(point.settings.current_ua for point in points)} µA, "
            f"{first.focus} focus, {first.count_mode}; {len(points)} points"
        )

    def expected_points(self) -> list[Point]:
        return self._schedule.points

    def bookings(self, keeper: PointKeeper) -> Iterator[Booking]:
        yield Booking(Step("dark", _DARK_FRAMES))
        yield from self.measure(keeper, self._schedule.points)

    def results(self, run: RunFile) -> Results:
        experiment = self.job.experiment
        config = self.job.config
        points = self._schedule.points
        with stored_points(run.file) as stored:

            def read(index: int) -> MeasuredPoint:
                return stored.read(index, points[index])

            layout = Layout.find(read(0), stored.mask, experiment, config)
            layout.warnings.extend(flat_change_warnings(stored.flat_changes()))
            calibration = fit_calibration(experiment, config, self._schedule, layout, read)
        return {"calibration": calibration.model_dump(), "warnings": calibration.warnings}, {
            "mask": layout.mask
        }

    @cached_property
    def _schedule(self) -> Schedule:
        planned = schedule(self.job.experiment, self.job.config, self.planned.best)
        with stored_points(self.stored.file if self.stored else None) as stored:
            for index, point in enumerate(planned.points[: stored.begun]):
                if stored.point(index, point.settings) != point:
                    raise InputError(
                        f"{self.job.file}: was begun by a px3ctl that calibrates at other settings; "
                        "calibrate again, into a new folder"
                    )
        return planned
