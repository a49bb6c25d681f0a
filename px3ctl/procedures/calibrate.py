"""The steps of a calibration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from px3ctl.acquisition.steps import PlacedStep
from px3ctl.calibration import check
from px3ctl.calibration.fit import fit_calibration
from px3ctl.calibration.readings import without_outliers
from px3ctl.calibration.schedule import Schedule, schedule
from px3ctl.config.calibration import Calibration
from px3ctl.errors import FrameError, InputError
from px3ctl.planning.limits import Limits
from px3ctl.procedures.point_series import PointSeries, PointWriter
from px3ctl.procedures.procedure import Job, Results
from px3ctl.radiography.points import (
    Done,
    MeasuredPoint,
    Point,
    SampleRegions,
    StoredPoints,
    flat_change_warnings,
    stored_points,
)
from px3ctl.storage.runfile import RunFile

CALIBRATION_FILE = "calibration.json"


class Calibrate(PointSeries):
    name = "calibrate"
    other_files = (CALIBRATION_FILE,)
    dark_frames = 5
    _fitted: tuple[Calibration, SampleRegions] | None = None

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
        highest_kv = max(first.voltage_kv, *check.voltages_to_check(self.job.experiment, self.job.config))
        power_w = Limits(self.job.experiment, self.job.config).power_w
        return (
            f"calibration at {first.voltage_kv} kV, "
            f"up to {max(point.settings.current_ua for point in points)} µA, "
            f"{first.focus} focus, {first.count_mode}; {len(points)} points, "
            f"then a check of the calibrated plan at up to {highest_kv} kV and {power_w:g} W"
        )

    def expected_passes(self) -> list[list[Point]]:
        with stored_points(self.stored) as stored:
            begun = self._begun_checks(stored)
        frames = check.check_frames(self.job.experiment)
        unknown = Point(self._schedule.locator.settings, frames, frames)
        checks = begun + [unknown] * (check.MOST_POINTS - len(begun))
        return [self._schedule.points, checks[:-1], checks[-1:]]

    def placed_steps(self, writer: PointWriter) -> Iterator[PlacedStep]:
        yield from self.measure(writer, self._schedule.points)
        try:
            fitted, layout = self._fit(writer.stored)
        except FrameError:
            return  # the points are kept, and the analysis gives the cause
        experiment = self.job.experiment
        config = self.job.config
        begun = self._begun_checks(writer.stored)
        wanted = check.points_to_check(fitted, experiment, config, self._schedule, self.planned.best)
        yield from self.measure(writer, begun + wanted[len(begun) :])
        if len(writer.points) < len(self._schedule.points) + check.MOST_POINTS:
            checked = self._checked(fitted, layout, writer.stored)
            yield from self.measure(writer, check.point_still_to_check(checked, experiment, config))

    def results(self, run: RunFile) -> Results:
        with stored_points(run) as stored:
            fitted, layout = self._fit(stored)
            calibration = self._checked(fitted, layout, stored)
        summary = {"calibration": calibration.model_dump(), "warnings": calibration.warnings}
        return summary, {"mask": layout.mask}

    def _fit(self, stored: StoredPoints) -> tuple[Calibration, SampleRegions]:
        """The check and the results both need it, and it takes seconds."""
        if self._fitted is None:
            experiment = self.job.experiment
            config = self.job.config

            def read(index: int) -> MeasuredPoint:
                return stored.read(index, self._schedule.points[index])

            layout = SampleRegions.find(without_outliers(read(0)), stored.mask, experiment, config)
            layout.warnings.extend(flat_change_warnings(stored.flat_changes()))
            self._fitted = fit_calibration(experiment, config, self._schedule, layout, read), layout
        return self._fitted

    def _checked(self, fitted: Calibration, layout: SampleRegions, stored: StoredPoints) -> Calibration:
        numbered = enumerate(self._begun_checks(stored), len(self._schedule.points))
        measured = [stored.read(index, point) for index, point in numbered if stored.done(index) == Done.ALL]
        return check.checked(fitted, self.job.experiment, self.job.config, layout, measured)

    def _begun_checks(self, stored: StoredPoints) -> list[Point]:
        """They stand as they were taken, whatever the fit would choose now."""
        like = self._schedule.locator.settings
        points = [stored.point(index, like) for index in range(len(self._schedule.points), stored.begun)]
        return [
            replace(point, settings=check.with_focus(point.settings, self.job.experiment, self.job.config))
            for point in points
        ]

    @cached_property
    def _schedule(self) -> Schedule:
        planned = schedule(self.job.experiment, self.job.config, self.planned.best)
        with stored_points(self.stored) as stored:
            for index, point in enumerate(planned.points[: stored.begun]):
                if stored.point(index, point.settings) != point:
                    raise InputError(
                        f"{self.job.file}: was begun by a px3ctl that calibrates at other settings; "
                        "calibrate again, into a new folder"
                    )
        return planned
