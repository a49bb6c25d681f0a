"""Commands for the person at the instrument: look, move, centre, open the console, and take frames."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import px3ctl
from px3ctl.cli.common import (
    CalibrationOption,
    ExperimentArgument,
    InstrumentOption,
    JsonOption,
    OutOption,
    SeedOption,
    TrafficOption,
    YesOption,
    app,
    ask,
    confirm_emission,
    instrument_label,
    progress_bars,
    show,
    show_run,
    traffic_log,
)
from px3ctl.errors import InputError
from px3ctl.monitor import Monitor
from px3ctl.report.table import as_text
from px3ctl.storage.output import check_output

if TYPE_CHECKING:
    from px3ctl.config.instrument import InstrumentConfig

ExposureOption = Annotated[
    float | None,
    typer.Option(
        "--exposure", metavar="SECONDS", help="The exposure of each frame. By default the plan's, up to 1 s."
    ),
]
_PLACES = {"in": True, "out": False, None: None}
ResumeOption = Annotated[
    bool, typer.Option("--resume", help="Go on with the unfinished file in the output folder.")
]


def _prepared(
    experiment: Path, instrument: str, calibration: Path | None, exposure_s: float | None
) -> tuple[px3ctl.Experiment, InstrumentConfig, px3ctl.Settings]:
    """With the settings of the experiment's plan."""
    from px3ctl.procedures.align import preview_settings

    loaded = px3ctl.load_experiment(experiment)
    config = loaded.placed_on(px3ctl.load_instrument(instrument, calibration=calibration))
    settings = preview_settings(px3ctl.optimize(loaded, instrument=config).best, exposure_s)
    config.check(settings)
    return loaded, config, settings


@app.command()
def preview(
    experiment: ExperimentArgument,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    exposure: ExposureOption = None,
    frames: Annotated[int, typer.Option(min=1, max=1000, help="Sample frames to average.")] = 1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write preview.png into this folder.")
    ] = None,
    seed: SeedOption = 0,
    yes: YesOption = False,
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take one image, and judge the exposure. Emits X-rays."""
    from px3ctl.procedures.align import briefing, preview_time_s, take_preview
    from px3ctl.report import alignment

    loaded, config, settings = _prepared(experiment, instrument, calibration, exposure)
    if out is not None:
        check_output(out, ["preview.png"])
    question = briefing("a preview", loaded, config, settings, preview_time_s(config, settings, frames))
    confirm_emission(question, config, yes=yes)
    with traffic_log(traffic), px3ctl.connect(config, loaded, seed=seed, ask=ask) as session:
        view, reading = take_preview(session, loaded, settings, frames)
        actual = session.settings
    data = {**asdict(reading), "settings": asdict(actual), "simulated": config.is_simulated}
    facts = [
        ("Instrument", instrument_label(config)),
        ("Settings", actual.describe()),
        *alignment.exposure_facts(reading),
    ]
    if out is not None:
        picture = out / "preview.png"
        alignment.write_preview(picture, view, actual, config.sample_pixel_um, simulated=config.is_simulated)
        data["file"] = str(picture)
        facts.append(("Picture", str(picture)))
    show(data, as_text(facts), as_json, reading.warnings)


@app.command()
def move(
    place: Annotated[
        str | None, typer.Argument(metavar="[in|out]", help="Into the beam, or out of it.")
    ] = None,
    angle: Annotated[float | None, typer.Option(metavar="DEG", help="The rotation angle.")] = None,
    vertical: Annotated[
        float | None, typer.Option(metavar="MM", help="The position of the vertical motor.")
    ] = None,
    x: Annotated[
        float | None, typer.Option("--x", metavar="MM", help="The position of centring motor x.")
    ] = None,
    y: Annotated[
        float | None, typer.Option("--y", metavar="MM", help="The position of centring motor y.")
    ] = None,
    relative: Annotated[bool, typer.Option("--relative", help="Move by these amounts, not to them.")] = False,
    instrument: InstrumentOption = "sim",
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Move the sample, and show where it is."""
    from px3ctl.acquisition.operate import Move, move_stage

    if place not in _PLACES:
        raise InputError(f"{place!r} is neither in nor out")
    given = {"vertical": vertical, "centring_x": x, "centring_y": y}
    wanted = Move(
        into_beam=_PLACES[place],
        angle_deg=angle,
        positions_mm={axis: value for axis, value in given.items() if value is not None},
        relative=relative,
    )
    config = px3ctl.load_instrument(instrument)
    with traffic_log(traffic):
        readings = move_stage(config, wanted)
    facts = [
        (name, f"{value:.4f}" if isinstance(value, float) else str(value)) for name, value in readings.items()
    ]
    data = {"instrument": config.name, "simulated": config.is_simulated, **readings}
    show(data, as_text([("Instrument", instrument_label(config)), *facts]), as_json)


@app.command()
def center(
    experiment: ExperimentArgument,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    exposure: ExposureOption = None,
    apply: Annotated[bool, typer.Option("--apply", help="Make the moves, and check again.")] = False,
    seed: SeedOption = 0,
    yes: YesOption = False,
    traffic: TrafficOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the centre of rotation, and centre the sample. Emits X-rays."""
    from px3ctl.procedures.align import apply_centring, briefing, centring_time_s, check_centring
    from px3ctl.report import alignment

    loaded, config, settings = _prepared(experiment, instrument, calibration, exposure)
    what = "a centring check, before and after the moves," if apply else "a centring check"
    question = briefing(what, loaded, config, settings, (1 + apply) * centring_time_s(config, settings))
    confirm_emission(question, config, yes=yes)
    moved = {}
    with (
        traffic_log(traffic),
        progress_bars() as progress,
        px3ctl.connect(config, loaded, seed=seed, ask=ask) as session,
    ):
        if apply and not {"centring_x", "centring_y"} & session.instrument.stage.axes.keys():
            raise InputError("--apply: this stage has no centring motors")
        centring = check_centring(session, loaded, settings, Monitor(progress))
        if apply and not centring.is_centred:
            apply_centring(session, centring)
            moved = {axis: centring.moves_mm[axis] for axis in centring.targets_mm}
            centring = check_centring(session, loaded, settings, Monitor(progress))
    facts = [("Instrument", instrument_label(config))]
    if moved:
        facts.append(("Moved", ", ".join(f"{axis} by {move_mm:+z.3f} mm" for axis, move_mm in moved.items())))
    facts += alignment.centring_facts(centring)
    data = {**asdict(centring), "moved_mm": moved, "simulated": config.is_simulated}
    show(data, "\n\n".join([as_text(facts), *centring.advice]), as_json)


@app.command()
def console(
    experiment: Annotated[
        Path | None, typer.Argument(metavar="[EXPERIMENT]", help="The experiment file to start from.")
    ] = None,
    instrument: InstrumentOption = "sim",
    calibration: CalibrationOption = None,
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="The only folder that the page can read and write.")
    ] = Path(),
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1. By default any free one.")
    ] = 0,
    idle: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=1, max=3600, help="An unattended live view ends after this."),
    ] = 300,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the link.")] = False,
    traffic: TrafficOption = None,
) -> None:
    """Serve a web page to see, centre, plan and run."""
    from px3ctl.console import serve

    config = px3ctl.load_instrument(instrument, calibration=calibration)
    with traffic_log(traffic):
        serve(config, experiment, data, port=port, idle_s=idle, open_browser=not no_browser)


def _acquire(
    procedure: Callable[..., px3ctl.Run],
    instrument: str,
    calibration: Path | None,
    seed: int,
    yes: bool,
    traffic: Path | None,
    as_json: bool,
) -> None:
    config = px3ctl.load_instrument(instrument, calibration=calibration)

    def confirm(briefing: str) -> bool:
        confirm_emission(briefing, config, yes=yes)
        return True

    with traffic_log(traffic), progress_bars() as progress:
        result = procedure(instrument=config, seed=seed, progress=progress, confirm=confirm, ask=ask)
    show_run(result, as_json)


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
    """Take a radiograph at the best settings.

    Takes the flat field and the sample frames, and reports the images and their contrast-to-noise ratio.
    """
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
    """Take a tomographic scan at the best settings.

    Takes the flat field and the projections. `px3ctl reconstruct` then makes the volumes.
    """
    procedure = partial(px3ctl.scan, experiment, out, resume=resume)
    _acquire(procedure, instrument, calibration, seed, yes, traffic, as_json)


@app.command()
def screen(
    experiment: ExperimentArgument,
    out: OutOption,
    strategy: Annotated[
        str, typer.Option(metavar="NAME", help="adaptive, or exhaustive to measure every threshold pair.")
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
    """Fit the tube and detector model to the instrument."""
    procedure = partial(px3ctl.calibrate, experiment, out, resume=resume)
    _acquire(procedure, instrument, None, seed, yes, traffic, as_json)
