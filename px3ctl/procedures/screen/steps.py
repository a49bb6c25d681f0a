"""Threshold screening: measure the CNR over a grid of settings."""

from __future__ import annotations

from px3ctl.errors import InputError, suggest
from px3ctl.planning.search import search_axes
from px3ctl.procedures.job import Job
from px3ctl.procedures.points.measured import Layout
from px3ctl.procedures.points.steps import PointTaker, estimate_points, stored_progress
from px3ctl.procedures.screen import adaptive
from px3ctl.procedures.screen.analysis import Screening
from px3ctl.procedures.screen.grid import Grid, check_screenable
from px3ctl.storage.layout import Header

STRATEGIES = ("exhaustive", "adaptive")


def take_screening(job: Job, strategy: str, keep_raw: bool) -> None:
    if strategy not in STRATEGIES:
        raise InputError(
            f"strategy: {strategy!r} is not one of {', '.join(STRATEGIES)}{suggest(strategy, STRATEGIES)}"
        )
    check_screenable(job.experiment)
    options = {"strategy": strategy, "keep_raw": keep_raw}
    optimum = job.plan(options)
    if job.nothing_to_resume():
        return
    voltages = job.experiment.search.voltage_kv or optimum.best.voltage_kv
    thresholds = search_axes(job.experiment, job.config)[1]
    grid = Grid(
        job.experiment.replace(search={"voltage_kv": voltages, "threshold_kev": thresholds}), job.config
    )
    # The model's optimum goes first: the defects and the regions are found there.
    visited = [grid.predicted_best]
    design = adaptive.design(grid) if strategy == "adaptive" else None
    if design is None:
        visited += [index for index in range(len(grid.points)) if index != grid.predicted_best]
    points = [grid.points[index] for index in visited] + (design.windows if design else [])
    planned = points + points[:1] * (design.direct if design else 0)

    frames = sum(point.flat_frames + point.sample_frames for point in planned) if keep_raw else 0
    header = Header("screen", job.experiment, job.config, optimum, job.seed, options, frames, len(planned))
    currents = [point.settings.current_ua for point in grid.points]
    what = (
        f"{strategy} screening of {len(grid.points)} threshold pairs at "
        f"{', '.join(map(str, grid.voltages))} kV, "
        f"up to {max(currents)} µA"
    )
    estimate = estimate_points(job, what, planned, keep_raw, 2 if design else 1)
    progress = int(stored_progress(job, len(planned)).sum())
    with job.acquiring(header, estimate, points[0].settings, restarts_at=progress) as (session, recorder):
        taker = PointTaker(job, session, recorder, keep_raw)
        taker.measure(points)
        layout = Layout.find(taker.read(0), taker.mask, job.experiment, job.config)
        if not all(name in layout.regions and layout.usable(name) for name in job.experiment.sample.contrast):
            cause = (
                layout.warnings[0] if not job.experiment.analysis.regions else "a region has no usable pixels"
            )
            raise InputError(f"{job.file}: {cause}; the points are kept, so set the regions and add --resume")
        stored = {index: position for position, index in enumerate(visited)}
        estimates = None
        if design:
            estimates = adaptive.estimate(grid, layout, range(1, len(points)), taker.read)
            # Points already begun stay, even if new regions would now favour others.
            chosen = [grid.index(*begun) for begun in taker.begun_next(design.direct)]
            favoured = adaptive.choose(grid, estimates, design.direct)
            chosen += [index for index in favoured if index not in chosen][
                : max(len(favoured) - len(chosen), 0)
            ]
            stored |= dict(zip(chosen, taker.measure([grid.points[index] for index in chosen]), strict=True))
        times = recorder.stop_clock()
        summary, arrays = Screening(grid, layout, stored, taker.read).results(estimates)
        full_s = sum(point.beam_time_s(job.config.detector.readout_s) for point in grid.points)
        summary["warnings"] += optimum.warnings
        summary |= {
            "strategy": strategy,
            "exhaustive_beam_time_s": full_s,
            "simulated": job.config.is_simulated,
        }
        recorder.finish(summary | times, arrays)
