"""Commands that take frames."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import px3ctl
from px3ctl.cli.common import (
    ExperimentArgument,
    InstrumentOption,
    JsonOption,
    SeedOption,
    TrafficOption,
    YesOption,
    app,
    ask,
    confirm_emission,
    interruptible,
    progress_bars,
    traffic_log,
)
from px3ctl.cli.results import CalibrationOption, OutOption, present_run

if TYPE_CHECKING:
    from px3ctl import Run

ResumeOption = Annotated[
    bool, typer.Option("--resume", help="Go on with the unfinished file in the output folder.")
]


def _acquire(
    procedure: Callable[..., Run],
    instrument: str,
    calibration: Path | None,
    seed: int,
    yes: bool,
    traffic: Path | None,
    as_json: bool,
) -> None:
    config = px3ctl.load_instrument(instrument, calibration=calibration)

    def confirm(briefing: str) -> bool:
        confirm_emission(briefing, simulated=config.simulator is not None, yes=yes)
        return True

    with interruptible(), traffic_log(traffic), progress_bars() as progress:
        result = procedure(instrument=config, seed=seed, progress=progress, confirm=confirm, ask=ask)
    present_run(result, as_json)


@app.command()
def run(
    experiment: ExperimentArgument,
    out: OutOption,
    resume: ResumeOption = False,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    seed: SeedOption = 0,
    yes: YesOption = False,
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Optimise, acquire, and report the images and CNR."""
    procedure = partial(px3ctl.run, experiment, out, resume=resume)
    _acquire(procedure, instrument, calibration, seed, yes, traffic, as_json)


@app.command()
def scan(
    experiment: ExperimentArgument,
    out: OutOption,
    resume: ResumeOption = False,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    seed: SeedOption = 0,
    yes: YesOption = False,
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take a tomographic scan at the best settings."""
    procedure = partial(px3ctl.scan, experiment, out, resume=resume)
    _acquire(procedure, instrument, calibration, seed, yes, traffic, as_json)


@app.command()
def screen(
    experiment: ExperimentArgument,
    out: OutOption,
    strategy: Annotated[
        str, typer.Option(metavar="NAME", help="adaptive, or exhaustive for every pair.")
    ] = "adaptive",
    keep_raw: Annotated[
        bool, typer.Option("--keep-raw", help="Keep every raw frame, not only the means.")
    ] = False,
    resume: ResumeOption = False,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    seed: SeedOption = 0,
    yes: YesOption = False,
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure the CNR over threshold pairs."""
    procedure = partial(px3ctl.screen, experiment, out, strategy=strategy, keep_raw=keep_raw, resume=resume)
    _acquire(procedure, instrument, calibration, seed, yes, traffic, as_json)


@app.command()
def calibrate(
    experiment: ExperimentArgument,
    out: OutOption,
    resume: ResumeOption = False,
    instrument: InstrumentOption = "sim",
    seed: SeedOption = 0,
    yes: YesOption = False,
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the model to the instrument."""
    procedure = partial(px3ctl.calibrate, experiment, out, resume=resume)
    _acquire(procedure, instrument, None, seed, yes, traffic, as_json)
