"""Procedures that use the instrument. Calling one is the request to emit X-rays."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypedDict, Unpack

from px3ctl.acquisition.monitor import Monitor, Progress
from px3ctl.acquisition.session import Session
from px3ctl.api.runs import Run
from px3ctl.config.experiment import ExperimentLike, load_experiment
from px3ctl.config.instrument import InstrumentLike, load_instrument
from px3ctl.errors import InputError
from px3ctl.hal import Context, build_instrument
from px3ctl.procedures.job import Job
from px3ctl.procedures.radiograph.steps import take_sequence

_MAX_SEED = 2**32 - 1


class Options(TypedDict, total=False):
    instrument: InstrumentLike | Session
    """`sim` by default."""
    seed: int
    progress: Callable[[Progress], None] | None
    cancel: threading.Event | None
    confirm: Callable[[str], bool] | None
    """Is shown the plan, its duration and its size before any device is touched; False cancels."""
    ask: Callable[[str], bool] | None
    """Puts a manual stage's request to the operator."""


def _job(
    procedure: str, experiment: ExperimentLike, out: str | Path, options: Options, resume: bool = False
) -> Job:
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"{procedure}() got an unexpected keyword argument {name!r}")
    instrument, seed = options.get("instrument", "sim"), options.get("seed", 0)
    if not 0 <= seed <= _MAX_SEED:
        raise InputError(f"seed: {seed} is outside 0 to {_MAX_SEED}")
    return Job(
        procedure,
        load_experiment(experiment),
        instrument.config if isinstance(instrument, Session) else load_instrument(instrument),
        Path(out),
        instrument.instrument.context.seed if isinstance(instrument, Session) else seed,
        Monitor(options.get("progress"), options.get("cancel")),
        options.get("confirm"),
        options.get("ask"),
        instrument if isinstance(instrument, Session) else None,
        resume,
    )


def _reported(job: Job) -> Run:
    from px3ctl.report.document import write_report

    result = Run(job.file)
    if not result.report.exists():
        write_report(result)
    return result


def run(experiment: ExperimentLike, out: str | Path, **options: Unpack[Options]) -> Run:
    """Optimise, take flats and sample frames, and write run.h5 and run.html into `out`."""
    job = _job("run", experiment, out, options)
    take_sequence(job)
    return _reported(job)


def scan(
    experiment: ExperimentLike, out: str | Path, *, resume: bool = False, **options: Unpack[Options]
) -> Run:
    """Take a step-and-shoot scan at the optimised settings, and write scan.h5 and scan.html."""
    job = _job("scan", experiment, out, options, resume)
    take_sequence(job)
    return _reported(job)


def screen(
    experiment: ExperimentLike,
    out: str | Path,
    *,
    strategy: str = "adaptive",
    keep_raw: bool = False,
    resume: bool = False,
    **options: Unpack[Options],
) -> Run:
    """Measure the CNR over the search's thresholds, and write screen.h5, screen.html and screen.csv."""
    from px3ctl.procedures.screen.steps import take_screening

    job = _job("screen", experiment, out, options, resume)
    take_screening(job, strategy, keep_raw)
    return _reported(job)


def calibrate(experiment: ExperimentLike, out: str | Path, **options: Unpack[Options]) -> Run:
    """Fit the model to the instrument, and write calibration.json, calibrate.h5 and calibrate.html."""
    from px3ctl.procedures.calibrate.steps import take_calibration

    job = _job("calibrate", experiment, out, options)
    take_calibration(job)
    return _reported(job)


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
    """Open an instrument for a sequence of your own. Simulators build their scene from `experiment`."""
    loaded = None if experiment is None else load_experiment(experiment)
    with build_instrument(
        Context(load_instrument(instrument), experiment=loaded, seed=seed, ask=ask)
    ) as devices:
        session = Session(devices, Monitor(progress, cancel))
        with session.guard():
            yield session
