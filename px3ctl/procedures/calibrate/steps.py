"""Calibration: measure what the model assumes."""

from __future__ import annotations

from dataclasses import replace

from px3ctl.imaging.average import average
from px3ctl.imaging.defects import Flag, flag
from px3ctl.procedures.calibrate.fit import fit_calibration
from px3ctl.procedures.calibrate.schedule import schedule
from px3ctl.procedures.job import Job
from px3ctl.procedures.points.measured import Layout
from px3ctl.procedures.points.steps import PointTaker, estimate_points
from px3ctl.storage.layout import Header
from px3ctl.storage.output import check_output, write_text

CALIBRATION_FILE = "calibration.json"
_DARK_FRAMES = 5
_HOT_COUNTS = 2


def take_calibration(job: Job) -> None:
    check_output(job.out, [CALIBRATION_FILE])
    optimum = job.plan()
    # An earlier calibration may guide the plan, but must leave no trace in the new one.
    job = replace(job, config=job.config.model_copy(update={"calibration": None}))
    # Counter errors left in would swamp the narrow windows of the threshold scan.
    job = replace(job, experiment=job.experiment.replace(analysis={"reject_counter_errors": True}))
    plan = schedule(job.experiment, job.config, optimum.best)
    points, first = plan.points, plan.locator.settings
    header = Header("calibrate", job.experiment, job.config, optimum, job.seed, points=len(points))
    what = (
        f"calibration at {first.voltage_kv} kV, "
        f"up to {max(point.settings.current_ua for point in points)} µA, "
        f"{first.focus} focus, {first.count_mode}; {len(points)} points"
    )
    with job.acquiring(header, estimate_points(job, what, points, False), first) as (session, recorder):
        taker = PointTaker(job, session, recorder)
        dark = average(session.acquire(_DARK_FRAMES), reject=False)
        flag(taker.known, (~dark.median_is_zero & (dark.mean > _HOT_COUNTS)).any(axis=0), Flag.HOT_OR_WEAK)
        taker.measure(points)
        times = recorder.stop_clock()
        layout = Layout.find(taker.read(0), taker.mask, job.experiment, job.config)
        calibration = fit_calibration(job.experiment, job.config, plan, layout, taker.read)
        write_text(job.out / CALIBRATION_FILE, calibration.model_dump_json() + "\n")
        summary = {
            "calibration": calibration.model_dump(),
            "simulated": calibration.simulated,
            "warnings": calibration.warnings,
        }
        recorder.finish(summary | times, {"mask": layout.mask})
