"""Runs and tomographic scans: a list of flat and sample steps at one plan's settings."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from px3ctl.acquisition.session import Session
from px3ctl.config.experiment import Scan
from px3ctl.errors import InputError, LimitError
from px3ctl.planning.plan import Plan
from px3ctl.procedures.job import Cost, Job, store
from px3ctl.procedures.radiograph.analysis import analyze_run, summarize
from px3ctl.storage.layout import Header
from px3ctl.storage.runfile import RunFile

_TEST_SLOTS = 2
_RESULT_FRAMES = 8  # the images take about this many frames' space


@dataclass(frozen=True, slots=True)
class Step:
    kind: str
    frames: int
    angle_deg: float | None = None


def scan_steps(scan: Scan, plan: Plan) -> list[Step]:
    flats = Step("flat", plan.flat_frames)
    steps = [] if scan.flats == "end" else [flats]
    for index, angle in enumerate(scan.angles_deg):
        if index and scan.flats_every and index % scan.flats_every == 0:
            steps.append(flats)
        steps.append(Step("sample", plan.sample_frames, angle))
    return steps if scan.flats == "start" else [*steps, flats]


def take_sequence(job: Job) -> None:
    """Plan, acquire and analyse a run or a scan, as `job.procedure` says."""
    is_scan = job.procedure == "scan"
    for key in ("time_budget_s", "target_cnr"):
        if is_scan and getattr(job.experiment.search, key):
            raise InputError(
                f"{job.experiment.origin}: search.{key}: plans one radiograph, not a scan; "
                "give exposure_s or count_level, and the frames in [acquisition]"
            )
    optimum = job.plan()
    plan = optimum.best
    steps = [Step("flat", plan.flat_frames), Step("sample", plan.sample_frames)]
    if is_scan:
        steps = scan_steps(job.experiment.scan, plan)
    slots = list(accumulate((step.frames for step in steps), initial=_TEST_SLOTS))
    if job.nothing_to_resume():
        return
    first = _finished_steps(RunFile(job.file), steps) if job.resume else 0
    header = Header(job.procedure, job.experiment, job.config, optimum, job.seed, frames=slots[-1])

    def check_angles(session: Session) -> None:
        angles = [step.angle_deg for step in steps if step.angle_deg is not None]
        try:
            for angle in (min(angles), max(angles)) if angles else ():
                session.instrument.stage.check_angle(angle)
        except LimitError as error:
            slabs = " (simulated slabs do not; capillaries do)" if job.config.simulator else ""
            raise InputError(f"{job.experiment.origin}: scan: {error}{slabs}") from None

    with job.acquiring(header, _estimate(job, plan, steps[first:]), plan, check_angles, first) as (
        session,
        recorder,
    ):
        if first < len(steps):
            recorder.clear_frames(range(slots[first] if first else 0, slots[first + 1]))
            session.move(first > 0 and steps[first].kind == "sample")
            with session.beam():
                if first == 0:
                    session.check_overflow(store(recorder, "test", -1, 0))
                for index, step in enumerate(steps[first:], first):
                    session.move(step.kind == "sample")
                    if step.angle_deg is not None:
                        session.rotate(step.angle_deg)
                    task = None if step.angle_deg is not None else f"{step.kind} frames"
                    session.stream(step.frames, store(recorder, step.kind, index, slots[index]), task)
                    if is_scan:
                        job.monitor.report("scan steps", index + 1, len(steps))
        times = recorder.stop_clock()
        run = RunFile(job.file)
        analysis = analyze_run(run, job.experiment)
        extra = {"projections": job.experiment.scan.projections} if is_scan else {}
        recorder.finish(summarize(run, job.experiment, analysis) | times | extra, analysis.arrays())


def _finished_steps(run: RunFile, steps: list[Step]) -> int:
    table = run.table
    stored = np.bincount(table["step"][table["good"] & (table["kind"] != "test")], minlength=len(steps))
    return next((index for index, step in enumerate(steps) if stored[index] < step.frames), len(steps))


def _estimate(job: Job, plan: Plan, steps: list[Step]) -> Cost:
    stage = job.config.stage
    frames = {kind: sum(step.frames for step in steps if step.kind == kind) for kind in ("flat", "sample")}
    angles = [step.angle_deg for step in steps if step.angle_deg is not None]
    moves = sum(before.kind != after.kind for before, after in pairwise(steps))
    motion_s = moves * stage.move_s + float(np.abs(np.diff(angles)).sum()) / stage.rotation_deg_s
    exposure_s = sum(frames.values()) * (plan.exposure_s + job.config.detector.readout_s)
    return Cost(
        f"{plan.describe()}; {frames['flat']} flat and {frames['sample']} sample frames"
        + (f" at {len(angles)} angles" if angles else ""),
        exposure_s + motion_s + job.config.source.settle_s,
        stage.move_s,
        (sum(frames.values()) + _RESULT_FRAMES) * job.frame_bytes,
    )
