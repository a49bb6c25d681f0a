"""The steps of a threshold screening."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from px3ctl.acquisition.steps import PlacedStep
from px3ctl.config.settings import FOCI
from px3ctl.errors import InputError, not_one_of
from px3ctl.planning.limits import search_axes
from px3ctl.planning.plan import Plans
from px3ctl.procedures.point_series import PointSeries, PointWriter
from px3ctl.procedures.procedure import Job, Results
from px3ctl.radiography.points import (
    Done,
    MeasuredPoint,
    Point,
    ReadPoint,
    SampleRegions,
    StoredPoints,
    flat_change_warnings,
    stored_points,
)
from px3ctl.screening.analysis import Screening
from px3ctl.screening.grid import (
    Estimates,
    ScreeningGrid,
    WindowScan,
    check_screenable,
    estimate_cnr,
    most_promising,
    plan_window_scan,
)
from px3ctl.storage.runfile import RunFile

STRATEGIES = ("exhaustive", "adaptive")


class Screen(PointSeries):
    """The model's optimum goes first: the defects and the regions are found there.

    An exhaustive screening goes on with the rest of the grid. An adaptive one scans narrow windows, and
    then measures the most promising points of the grid. Points that are in the file already stand as they
    were taken, whatever the model would choose now.
    """

    name = "screen"
    other_files = ("screen.csv",)

    def __init__(self, job: Job, optimum: Plans | None, stored: RunFile | None) -> None:
        super().__init__(job, optimum, stored)
        self.keeps_raw = bool(job.options["keep_raw"])
        self._is_adaptive = job.options["strategy"] == "adaptive"
        experiment = job.experiment
        search = {
            "voltage_kv": experiment.search.voltage_kv or self.planned.best.voltage_kv,
            "threshold_kev": search_axes(experiment, job.config)[1],
        }
        self._grid = ScreeningGrid(experiment.replace(search=search), job.config)
        self._window_scan = plan_window_scan(self._grid) if self._is_adaptive else WindowScan([], 0)
        self._windows = range(1, 1 + len(self._window_scan.windows))
        with stored_points(stored) as points:
            self._begun = self._adopt(points)

    @classmethod
    def check_job(cls, job: Job) -> None:
        strategy = job.options["strategy"]
        if strategy not in STRATEGIES:
            raise InputError(f"strategy: {not_one_of(str(strategy), STRATEGIES)}")
        check_screenable(job.experiment)

    @classmethod
    def fixes_frames(cls, job: Job) -> bool:
        return True

    def describe(self) -> str:
        grid = self._grid
        return (
            f"{self.job.options['strategy']} screening of {len(grid.points)} threshold pairs at "
            f"{', '.join(map(str, grid.voltages))} kV, "
            f"up to {max(point.settings.current_ua for point in grid.points)} µA"
        )

    def expected_passes(self) -> list[list[Point]]:
        first_pass = self._first_pass()
        begun_direct = self._begun[len(first_pass) :]
        unknown = max(self._window_scan.direct - len(begun_direct), 0)
        return [first_pass, begun_direct + first_pass[:1] * unknown]

    def placed_steps(self, writer: PointWriter) -> Iterator[PlacedStep]:
        yield from self.measure(writer, self._first_pass())
        if self._is_adaptive:
            layout = self._layout(writer.read, writer.stored, "add --resume")
            estimates = estimate_cnr(self._grid, layout, self._windows, writer.read)
            yield from self.measure(writer, self._second_pass(estimates))

    def results(self, run: RunFile) -> Results:
        grid = self._grid
        with stored_points(run) as stored:
            points = self._adopt(stored)

            def read(index: int) -> MeasuredPoint:
                return stored.read(index, points[index])

            layout = self._layout(read, stored, "give them to `px3ctl finish` with --roi")
            positions = {}
            for position, point in enumerate(points):
                index = grid.find(point.settings)
                if position not in self._windows and index is not None and stored.done(position) == Done.ALL:
                    positions[index] = position
            estimates = estimate_cnr(grid, layout, self._windows, read) if self._is_adaptive else None
            summary, arrays = Screening(grid, layout, positions, read).results(estimates)
            changes = stored.flat_changes()
        summary["warnings"] += [*flat_change_warnings(changes), *self.planned.warnings]
        summary["fresh_flat_changes"] = changes
        summary["strategy"] = self.job.options["strategy"]
        summary["exhaustive_beam_time_s"] = sum(point.beam_time_s(self.job.config) for point in grid.points)
        return summary, arrays

    def _adopt(self, stored: StoredPoints) -> list[Point]:
        """The begun points of a file. They replace their counterparts in the grid."""
        grid = self._grid
        points = []
        for position in range(stored.begun):
            if position in self._windows:
                points.append(self._as_begun(stored, position, self._window_scan.windows[position - 1]))
                continue
            point = self._as_begun(stored, position, grid.points[grid.predicted_best])
            index = grid.find(point.settings)
            if index is not None:
                point = self._as_begun(stored, position, grid.points[index])
                grid.points[index] = point
                if position == 0:
                    grid.predicted_best = index
            points.append(point)
        return points

    def _as_begun(self, stored: StoredPoints, position: int, planned: Point) -> Point:
        """The file does not say the focus. At a current other than planned, it was the finest that served."""
        point = stored.point(position, planned.settings)
        settings = point.settings
        if settings.source == planned.settings.source or self.job.experiment.search.focus:
            return point
        limit_ua = partial(self.job.config.source.current_limit_ua, settings.voltage_kv)
        focus = next(focus for focus in FOCI if settings.current_ua <= limit_ua(focus))
        return replace(point, settings=replace(settings, focus=focus))

    def _first_pass(self) -> list[Point]:
        grid = self._grid
        best = grid.points[grid.predicted_best]
        if self._is_adaptive:
            planned = [best, *self._window_scan.windows]
            return self._begun[: len(planned)] + planned[len(self._begun) :]
        return list(dict.fromkeys([*self._begun, best, *grid.points]))

    def _second_pass(self, estimates: Estimates) -> list[Point]:
        """Points already begun stay, even if new regions would now favour others."""
        begun = self._begun[self._windows.stop :]
        favoured = [
            self._grid.points[index]
            for index in most_promising(self._grid, estimates, self._window_scan.direct)
        ]
        others = [point for point in favoured if point not in begun]
        return begun + others[: max(len(favoured) - len(begun), 0)]

    def _layout(self, read: ReadPoint, stored: StoredPoints, remedy: str) -> SampleRegions:
        experiment = self.job.experiment
        layout = SampleRegions.find(read(0), stored.mask, experiment, self.job.config)
        if all(name in layout.regions and layout.usable(name) for name in experiment.sample.contrast):
            return layout
        cause = "a region has no usable pixels" if experiment.analysis.regions else layout.warnings[0]
        raise InputError(f"{self.job.file}: {cause}; the points are kept, so set the regions and {remedy}")
