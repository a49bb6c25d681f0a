"""What every recorded procedure does around its steps: check, ask, connect, record, resume, analyse."""

from __future__ import annotations

import importlib
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace

from px3ctl.acquisition.executor import Executor, Overflow
from px3ctl.acquisition.session import Session
from px3ctl.config.experiment import describe_elements
from px3ctl.config.region import check_regions
from px3ctl.config.settings import Settings
from px3ctl.errors import Cancelled, DeviceError, InputError, LimitError, Px3Error, StorageError
from px3ctl.hal import Context, build_instrument
from px3ctl.procedures.procedure import (
    MAX_FRAMES_IN_FILE,
    Job,
    Procedure,
    briefing_lines,
    open_stored,
    resumption,
)
from px3ctl.signals import refuse_if_terminated
from px3ctl.storage import layout
from px3ctl.storage.output import check_output, describe_size, describe_time
from px3ctl.storage.recorder import Recorder, create, describe_error, recreate, sole_writer
from px3ctl.storage.runfile import RunFile

log = logging.getLogger(__name__)

# Imported on demand: the fits are slow to load.
_PROCEDURES = {
    "run": ("radiograph", "Radiograph"),
    "scan": ("scan", "Tomography"),
    "screen": ("screen", "Screen"),
    "calibrate": ("calibrate", "Calibrate"),
    "sequence": ("custom", "ListedSteps"),
}


class Briefing(str):
    """The text that an operator confirms, with the time that the procedure should take."""

    duration_s: float


def carry_out(kind: type[Procedure], job: Job) -> None:
    """Take what the job's file still lacks, and add the results."""
    refuse_if_terminated()
    _check(kind, job)
    if kind.fixes_frames(job):
        job = _without_budget(kind, job)
    procedure = _resumed(kind, job) if job.resume else _planned(kind, job)
    if procedure is None:
        log.warning("%s is complete; there is nothing to resume", job.file)
        return
    if _first_settings(procedure) is not None:
        if job.session is None and job.config.simulator is None:
            # Constructing a driver checks its name and options, and touches nothing.
            build_instrument(Context(job.config, experiment=job.experiment, ask=job.ask))
        _ask_consent(procedure)
    with ExitStack() as locks:
        if job.resume:
            # What was read before the question may be out of date.
            locks.enter_context(sole_writer(job.file))
            procedure = _resumed(kind, job)
            if procedure is None:
                raise Cancelled(f"{job.file}: another px3ctl has finished it meanwhile; nothing was emitted")
        first = _first_settings(procedure)
        found_deg = math.nan if first is None else _acquire(procedure, first, locks)
        _add_results(procedure, found_deg)


def finish(kind: type[Procedure], job: Job) -> None:
    """Add the results to a file that has all its frames. No device is touched."""
    _check_regions(job)
    with sole_writer(job.file):
        procedure = _resumed(kind, job)
        if procedure is None:
            return
        if _first_settings(procedure) is not None:
            raise InputError(
                f"{job.file}: frames are missing; repeat the command that began it, with --resume"
            )
        _add_results(procedure)


def _check(kind: type[Procedure], job: Job) -> None:
    """What can be checked without devices."""
    if job.experiment.search.filter_choices:
        raise InputError(
            f"{job.experiment.origin}: search.filter_choices: px3ctl cannot insert a filter; run `optimize`, "
            "put its choice in the beam and list it under beam.filters"
        )
    if job.session is not None and job.session.beam_is_requested:
        raise InputError(f"`{kind.name}` switches the beam itself; call it outside `session.beam()`")
    _check_regions(job)
    kind.check_job(job)


def _without_budget(kind: type[Procedure], job: Job) -> Job:
    experiment = job.experiment
    for key in ("time_budget_s", "target_cnr"):
        if getattr(experiment.search, key):
            experiment = experiment.replace(search={key: None})
            log.warning(
                "search.%s plans one radiograph, so `%s` takes the frames of [acquisition] instead: %d flats "
                "and %d sample frames. Only a scan can have a time of its own, in scan.time_budget_s",
                key,
                kind.name,
                experiment.acquisition.flat_frames,
                experiment.acquisition.sample_frames,
            )
    return replace(job, experiment=experiment)


def _check_regions(job: Job) -> None:
    experiment = job.experiment
    origin = f"{experiment.origin}: analysis.regions"
    check_regions(experiment.analysis.regions, job.config.detector.frame_shape, origin)


def _planned(kind: type[Procedure], job: Job) -> Procedure:
    folder = job.file.parent
    check_output(folder, [job.file.name], hint=", or add --resume")
    check_output(folder, [job.file.with_suffix(".html").name, *kind.other_files])
    optimum = kind.plan(job)
    return kind(kind.as_recorded(job), optimum, None)


def _resumed(kind: type[Procedure], job: Job) -> Procedure | None:
    """With the plan that the file began with. None if the file is complete."""
    job = kind.as_recorded(job)
    stored = open_stored(job, kind.name)
    return None if stored.state == "complete" else kind(job, stored.optimum, stored)


def _first_settings(procedure: Procedure) -> Settings | None:
    if procedure.stored is not None and procedure.stored.state == "acquired":
        return None
    return procedure.first_settings()


def _ask_consent(procedure: Procedure) -> None:
    job = procedure.job
    space = procedure.file_space()
    if space.frames > MAX_FRAMES_IN_FILE:
        raise InputError(
            f"{job.experiment.origin}: {space.frames} frames exceed the limit of {MAX_FRAMES_IN_FILE}"
        )
    cost = procedure.cost()
    # A resumed file is copied once, with room for its fresh flats.
    kept_points = 4 * space.steps_kept if space.points else 0
    check_output(job.file.parent, [], cost.size + (space.kept_slots.size + kept_points) * job.frame_bytes)
    heading, *conditions = briefing_lines(cost.what, job.experiment, job.config, procedure.notes())
    elements = [f"Elements in {line}" for line in describe_elements(job.experiment)]
    total_s = round(cost.duration.total_s, 6)
    needs = (
        f"X-rays on for about {describe_time(cost.duration.beam_s)}, {describe_time(total_s)} in all; "
        f"{describe_size(cost.size)} to {job.file}"
    )
    briefing = Briefing("\n".join([heading, *elements, *conditions, needs]))
    briefing.duration_s = total_s
    if job.confirm is not None and not job.confirm(briefing):
        raise Cancelled("not confirmed; nothing was emitted")


def _acquire(procedure: Procedure, first: Settings, locks: ExitStack) -> float:
    """Returns the angle at which the sample was found; NaN where it cannot rotate.

    The writer's lock of a new file joins `locks`, once the instrument has proved ready.
    """
    job = procedure.job
    with _connected(procedure) as session, session.executing(job.monitor) as executor:
        procedure.check_instrument(session.instrument)
        found_deg = executor.controls.angle_deg()
        earlier_beam_s = session.beam_time_s
        earlier_s = session.elapsed_s
        session.instrument.source.require_ready()
        session.apply(first)
        if not job.resume:
            locks.enter_context(sole_writer(job.file))
        _lay_out(procedure)
        with closing(Recorder(job.file)) as recorder:
            recorder.clock = lambda: (session.beam_time_s - earlier_beam_s, session.elapsed_s - earlier_s)
            _record(procedure, executor, recorder)
            if (angle_deg := procedure.parting_angle_deg(found_deg)) is not None:
                _turn_back(session, angle_deg, job)
                recorder.write_state("acquired")  # with the time of that turn, as planned
    return found_deg


def _record(procedure: Procedure, executor: Executor, recorder: Recorder) -> None:
    try:
        with recorder.acquiring():
            executor.run(*procedure.begin(recorder))
    except BaseException as error:
        if isinstance(error, Overflow):
            error.add_note("With other settings, start in a new folder.")
        elif procedure.can_resume:
            error.add_note(
                f"What was taken is kept in {procedure.job.file}; to go on, repeat this with --resume."
            )
        raise


def _turn_back(session: Session, angle_deg: float, job: Job) -> None:
    """With the beam off. The frames are safe by now, so a stage that fails costs no results."""
    try:
        session.rotate(angle_deg)
    except (DeviceError, LimitError) as error:
        log.warning("the sample was not turned back to %g°: %s", angle_deg, error)
    except BaseException as stop:
        stop.add_note(_how_to_finish(job))
        raise


def _how_to_finish(job: Job) -> str:
    return f"All frames are kept; `px3ctl finish {job.file}` adds the results."


def _sample_angle_deg(run: RunFile, found_deg: float) -> float | None:
    """Of the first good sample frame, or in a file without raw frames, as the sample was found."""
    table = run.table
    angles_deg = table["angle_deg"][table["good"] & (table["kind"] == "sample")]
    angle_deg = float(angles_deg[0]) if angles_deg.size else found_deg
    return None if math.isnan(angle_deg) else angle_deg


@contextmanager
def _connected(procedure: Procedure) -> Iterator[Session]:
    job = procedure.job
    with ExitStack() as stack:
        session = job.session
        if session is None:
            # A resumed simulation must not repeat the noise of its earlier parts.
            part = 0 if procedure.stored is None else len(procedure.stored.resumptions) + 1
            context = Context(
                job.config, experiment=job.experiment, seed=job.seed + 2**32 * part, ask=job.ask
            )
            session = Session(stack.enter_context(build_instrument(context)))
        if job.on_frame is not None:
            stack.enter_context(session.subscribe(job.on_frame))
        with session.guard():
            yield session


def _lay_out(procedure: Procedure) -> None:
    job = procedure.job
    stored = procedure.stored
    space = procedure.file_space()
    header = layout.Header(
        procedure=procedure.name,
        experiment=job.experiment,
        config=job.config,
        optimum=procedure.optimum,
        seed=job.seed,
        options=job.options,
        frames=space.frames,
        points=space.points,
    )
    if stored is None:
        create(job.file, header)
        return
    resumptions = (*stored.resumptions, resumption(stored, job, space))
    header = replace(header, seed=stored.seed, started=stored.started, resumptions=resumptions)
    recreate(stored, header, space.kept_slots)


def _add_results(procedure: Procedure, found_deg: float = math.nan) -> None:
    job = procedure.job
    run = RunFile(job.file)
    with closing(Recorder(job.file)) as recorder:
        try:
            summary, arrays = procedure.results(run)
            summary |= run.times | {"simulated": run.simulated}
            summary["angle_deg"] = _sample_angle_deg(run, found_deg)
            summary["resumptions"] = [asdict(entry) for entry in run.resumptions]
            recorder.finish(summary, arrays, job.experiment)
        except BaseException as error:
            with suppress(StorageError):
                recorder.write_state("acquired", f"no results: {describe_error(error)}")
            advice = _how_to_finish(job)
            if isinstance(error, Exception) and not isinstance(error, Px3Error):
                raise StorageError(f"{job.file}: the analysis failed: {error!r}. {advice}") from error
            error.add_note(advice)
            raise


def stored_job(run: RunFile, regions: Mapping[str, str] | None) -> tuple[type[Procedure], Job]:
    experiment = run.experiment
    if run.procedure not in _PROCEDURES or experiment is None or run.instrument is None:
        raise InputError(f"{run.file}: holds the result of `{run.procedure}`, not an acquisition")
    if regions:
        experiment = experiment.replace(analysis={"regions": dict(regions)})
    module, name = _PROCEDURES[run.procedure]
    if run.procedure == "run" and experiment.series.count > 1:
        name = "RadiographSeries"
    if "max_frames" in run.options:
        name = "GeneratedSteps"
    kind: type[Procedure] = getattr(importlib.import_module(f"px3ctl.procedures.{module}"), name)
    return kind, Job(
        experiment=experiment, config=run.instrument, file=run.file, options=run.options, resume=True
    )
