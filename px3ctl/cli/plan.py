"""Commands that need no device."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

import px3ctl
from px3ctl.cli.common import (
    CalibrationOption,
    ExperimentArgument,
    InstrumentOption,
    JsonOption,
    ReportOption,
    app,
    progress_bars,
    show,
)
from px3ctl.errors import InputError, not_one_of

_MAX_STEPS = 1000

_TEMPLATES = "capillaries", "core", "tissue", "particles"


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"px3ctl {version('px3ctl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Options that come before the command."""


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", show_default=True)] = Path("experiment.toml"),
    template: Annotated[
        str, typer.Option(metavar="NAME", help=f"The kind of sample: {', '.join(_TEMPLATES)}.")
    ] = _TEMPLATES[0],
) -> None:
    """Write a commented experiment file to start from."""
    if template not in _TEMPLATES:
        raise InputError(f"--template: {not_one_of(template, _TEMPLATES)}")
    try:
        with file.open("xb") as new:
            new.write(files("px3ctl.cli").joinpath("templates", f"{template}.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{file}: cannot be created: {error.strerror}") from None
    print(f"Wrote {file}. Next: px3ctl run {file} --out results")


@app.command()
def optimize(
    experiment: ExperimentArgument,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    out: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the settings with the best CNR."""
    config = px3ctl.load_instrument(instrument, calibration=calibration)
    with progress_bars() as progress:
        optimum = px3ctl.optimize(experiment, instrument=config, out=out, progress=progress)
    show(optimum.to_dict(), str(optimum), as_json, optimum.warnings, out and out / "optimize.html")


@app.command()
def sweep(
    experiment: ExperimentArgument,
    vary: Annotated[
        str, typer.Option(metavar="NAME", help="MATERIAL.COMPONENT, in g/cm³, or MATERIAL.thickness_mm.")
    ],
    start: Annotated[float, typer.Option("--from", help="The first value.")],
    stop: Annotated[float, typer.Option("--to", help="The last value.")],
    steps: Annotated[int, typer.Option(min=2, max=_MAX_STEPS, help="How many values.")] = 21,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    out: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Optimise as a density or thickness varies."""
    config = px3ctl.load_instrument(instrument, calibration=calibration)
    values = [float(f"{start + (stop - start) * step / (steps - 1):.12g}") for step in range(steps)]
    with progress_bars() as progress:
        result = px3ctl.sweep(experiment, vary, values, instrument=config, out=out, progress=progress)
    show(result.to_dict(), str(result), as_json, report=out and out / "sweep.html")


@app.command()
def response(
    out: Annotated[Path, typer.Option("--out", metavar="FILE.npz", help="The table to write.")],
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    count_mode: Annotated[
        str | None, typer.Option(metavar="MODE", help="Normal, NPI or NPISUM; by default the instrument's.")
    ] = None,
) -> None:
    """Write the detector response in use as a table."""
    config = px3ctl.load_instrument(instrument, calibration=calibration)
    print(f"Wrote {px3ctl.write_response(out, instrument=config, count_mode=count_mode)}.")
