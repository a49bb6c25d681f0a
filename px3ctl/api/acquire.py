"""Procedures that use the instrument. Calling any but `finish` is the request to emit X-rays."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TypedDict, TypeVar, Unpack

from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Shot, Step
from px3ctl.api.runs import Run, open_run
from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import ExperimentLike, load_experiment
from px3ctl.config.instrument import InstrumentLike, load_instrument
from px3ctl.errors import InputError
from px3ctl.hal import Context, build_instrument
from px3ctl.monitor import Monitor, Progress
from px3ctl.procedures.custom import GeneratedSteps, ListedSteps, described
from px3ctl.procedures.job import carry_out, stored_job
from px3ctl.procedures.job import finish as finish_job
from px3ctl.procedures.procedure import MAX_FRAMES_IN_FILE, Job, Procedure
from px3ctl.procedures.radiograph import Radiograph, RadiographSeries
from px3ctl.procedures.scan import Tomography
from px3ctl.storage.output import write_text

_MAX_SEED = 2**32 - 1

_SHARED_HELP = """
        experiment: A file name, a dictionary with the file's keys, or an `Experiment`.
        out: The folder for the results. No file in it is replaced.
        resume: Go on with the unfinished file in `out`, after fresh flats.
        instrument: A file name, a dictionary, `"sim"` (the default), or an open `Session` with its beam off.
        seed: For the simulator's noise.
        progress: Is called with each `Progress`. After 10 s in it the procedure counts as hung.
        on_frame: Is called with each `Shot`, as by `Session.subscribe`.
        cancel: A `threading.Event` that stops the procedure after the frame in progress.
        confirm: Is shown the plan, its duration and its size before any device is touched; False cancels.
        ask: Puts a manual stage's request to the operator; True means done.

    Returns:
        The finished `Run`.

    Raises:
        InputError: A file or an argument is wrong. No device has been touched.
        DeviceError: A device failed. The frames so far are kept.
        StorageError: The results cannot be written.
        Cancelled: By `cancel`, `confirm`, SIGTERM or SIGHUP.
    """

Function = TypeVar("Function", bound=Callable[..., Run])
log = logging.getLogger(__name__)


class Options(TypedDict, total=False):
    instrument: InstrumentLike | Session
    seed: int
    progress: Callable[[Progress], None] | None
    on_frame: Callable[[Shot], object] | None
    cancel: threading.Event | None
    confirm: Callable[[str], bool] | None
    ask: Callable[[str], bool] | None


def _with_shared_help(function: Function) -> Function:
    function.__doc__ = (function.__doc__ or "").rstrip() + _SHARED_HELP
    return function


@_with_shared_help
def run(
    experiment: ExperimentLike, out: str | Path, *, resume: bool = False, **options: Unpack[Options]
) -> Run:
    """Optimise, take flats and sample frames, and write run.h5 and run.html.

    With `[series]`, the sample frames are repeated.

    Args:
    """
    job = _job(Radiograph, experiment, out, resume, options)
    return _take(RadiographSeries if job.experiment.series.count > 1 else Radiograph, job)


@_with_shared_help
def scan(
    experiment: ExperimentLike, out: str | Path, *, resume: bool = False, **options: Unpack[Options]
) -> Run:
    """Take a step-and-shoot scan at the optimised settings, and write scan.h5 and scan.html.

    With `search.elements`, each view has several threshold pairs. `reconstruct` makes the volumes.

    Args:
    """
    return _take(Tomography, _job(Tomography, experiment, out, resume, options))


@_with_shared_help
def screen(
    experiment: ExperimentLike,
    out: str | Path,
    *,
    strategy: str = "adaptive",
    keep_raw: bool = False,
    resume: bool = False,
    **options: Unpack[Options],
) -> Run:
    """Measure the CNR over the search's thresholds, and write screen.h5, screen.html and screen.csv.

    Args:
        strategy: `"adaptive"`, or `"exhaustive"` to measure every pair.
        keep_raw: Keep every frame, not only each point's means.
    """
    from px3ctl.procedures.screen import Screen

    job = _job(Screen, experiment, out, resume, options)
    return _take(Screen, replace(job, options={"strategy": strategy, "keep_raw": keep_raw}))


@_with_shared_help
def calibrate(
    experiment: ExperimentLike, out: str | Path, *, resume: bool = False, **options: Unpack[Options]
) -> Run:
    """Fit the model to the instrument, and write calibration.json, calibrate.h5 and calibrate.html.

    Args:
    """
    from px3ctl.procedures.calibrate import Calibrate

    return _take(Calibrate, _job(Calibrate, experiment, out, resume, options))


@_with_shared_help
def record(
    experiment: ExperimentLike,
    out: str | Path,
    steps: Iterable[Step],
    *,
    max_frames: int | None = None,
    resume: bool = False,
    **options: Unpack[Options],
) -> Run:
    """Carry out steps of your own, and write sequence.h5 and sequence.html.

    Each setting is first tested for counter overflow, with the sample out.

    Args:
        steps: Each a `Step`. If the first has no settings, it takes the experiment's best plan.
        max_frames: Reserve room for this many frames, and draw each step only when it is due. A generator
            is then sent the frames of the step before. Such a sequence cannot be resumed.
    """
    job = _job(ListedSteps, experiment, out, resume, options)
    if max_frames is not None and max_frames < 1:
        raise InputError(f"max_frames: must be 1 or more, not {max_frames}")
    script = iter(steps)
    known = islice(script, MAX_FRAMES_IN_FILE + 1 if max_frames is None else 1)
    keys: dict[str, Any] = {"steps": [described(step, index, job.config) for index, step in enumerate(known)]}
    if not 0 < len(keys["steps"]) <= MAX_FRAMES_IN_FILE:
        raise InputError(f"steps: there must be 1 to {MAX_FRAMES_IN_FILE}")
    if max_frames is None:
        return _take(ListedSteps, replace(job, options=keys))
    return _take(GeneratedSteps, replace(job, options=keys | {"max_frames": max_frames}, script=script))


@contextmanager
def connect(
    instrument: InstrumentLike = "sim",
    experiment: ExperimentLike | None = None,
    *,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
    ask: Callable[[str], bool] | None = None,
) -> Iterator[Session]:
    """Open an instrument for a `with` block. Connecting does not emit, move or change a setting.

    Args:
        instrument: A file name, a dictionary with the file's keys, or `"sim"`.
        experiment: Whose sample a simulator puts on its stage. Real devices have no use for it.
        seed: For the simulator's noise.
        progress: Is called with each `Progress`.
        cancel: A `threading.Event` that makes the session's next step raise `Cancelled`.
        ask: Puts a manual stage's request to the operator; True means done.

    Yields:
        The `Session`. The beam is off after the block.

    Raises:
        InputError: A file or a driver's option is wrong.
        DeviceError: A device cannot be reached, or another program holds it.
    """
    loaded = None if experiment is None else load_experiment(experiment)
    config = load_instrument(instrument)
    if loaded is not None:
        config = loaded.placed_on(config)
    context = Context(config, experiment=loaded, seed=seed, ask=ask)
    with build_instrument(context) as devices:
        session = Session(devices, Monitor(progress, cancel))
        with session.guard():
            yield session


def _job(
    kind: type[Procedure], experiment: ExperimentLike, out: str | Path, resume: bool, options: Options
) -> Job:
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    instrument = options.get("instrument", "sim")
    seed = options.get("seed", 0)
    if not 0 <= seed <= _MAX_SEED:
        raise InputError(f"seed: {seed} is outside 0 to {_MAX_SEED}")
    session = None
    if isinstance(instrument, Session):
        session = instrument
        instrument = session.config
        seed = session.instrument.context.seed
    loaded = load_experiment(experiment)
    config = loaded.placed_on(load_instrument(instrument))
    if session is not None and config.is_simulated and config.geometry != session.config.geometry:
        raise InputError(
            f"{loaded.origin}: geometry.source_object_mm: this session's simulated sample stands at "
            f"{session.config.geometry.source_object_mm:g} mm; connect with this experiment"
        )
    return Job(
        experiment=loaded,
        config=config,
        file=Path(out) / f"{kind.name}.h5",
        resume=resume,
        seed=seed,
        session=session,
        monitor=Monitor(options.get("progress"), options.get("cancel")),
        confirm=options.get("confirm"),
        ask=options.get("ask"),
        on_frame=options.get("on_frame"),
    )


def _take(kind: type[Procedure], job: Job) -> Run:
    carry_out(kind, job)
    result = Run(job.file)
    _write_missing_files(result, needs_report=False)
    return result


def finish(run: str | Path | Run, *, regions: Mapping[str, str] | None = None) -> Run:
    """Add the results and the report to an acquisition whose analysis or report failed.

    No device is touched, and nothing that exists is replaced.

    Args:
        run: A run file that has all its frames.
        regions: By material, as `"x=10:50,y=0:40"`, in place of the experiment's. The file keeps them.

    Returns:
        The finished `Run`.

    Raises:
        InputError: Frames are missing, or regions are given for a file that has its results.
    """
    result = Run(open_run(run).file)
    if result.state != "complete":
        finish_job(*stored_job(result, regions))
    elif regions:
        raise InputError(f"{result.file}: has its results; for other regions use `px3ctl analyze`")
    result = Run(result.file)
    _write_missing_files(result, needs_report=True)
    return result


def _write_missing_files(run: Run, *, needs_report: bool) -> None:
    """Write what belongs beside a complete file. Unless it is needed, a report that fails is a warning."""
    calibration_file = run.file.with_name("calibration.json")
    if run.procedure == "calibrate" and not calibration_file.exists():
        calibration = Calibration.model_validate(run.summary["calibration"])
        write_text(calibration_file, calibration.model_dump_json() + "\n")
    try:
        from px3ctl.report.document import write_report

        write_report(run)
    except Exception as error:
        if needs_report:
            raise
        log.warning(
            "the results are stored, but the report failed (%s); try `px3ctl finish %s`", error, run.file
        )
