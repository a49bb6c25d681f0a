"""The operator's commands, for the source and for the detector's cooler and bias."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import px3ctl
from px3ctl.cli.common import (
    InstrumentOption,
    JsonOption,
    SeedOption,
    TrafficOption,
    YesOption,
    app,
    confirm_emission,
    instrument_label,
    progress_bars,
    show,
    traffic_log,
)
from px3ctl.errors import Cancelled, DeviceError
from px3ctl.monitor import Monitor, Progress

if TYPE_CHECKING:
    from px3ctl.acquisition.operate import Direction, Programme
    from px3ctl.config.instrument import InstrumentConfig
    from px3ctl.hal import Check, SourceStatus


def _show_outcome(
    config: InstrumentConfig, data: Mapping[str, object], lines: list[str], as_json: bool
) -> None:
    heading = {"instrument": config.name, "simulated": config.is_simulated}
    show({**heading, **data}, "\n".join([instrument_label(config), *lines]), as_json)


def _show_source(
    config: InstrumentConfig, done: str, status: SourceStatus, as_json: bool, verdict: Sequence[Check] = ()
) -> None:
    data: dict[str, object] = {
        "state": status.state.value,
        "detail": status.detail,
        "emitting": status.state.emits,
    }
    if verdict:
        data |= {"ok": True, "verdict": [asdict(check) for check in verdict]}
    lines = _check_lines([("source", check) for check in verdict])
    _show_outcome(config, data, [done, *lines, f"Source: {status}"], as_json)


def _check_lines(checks: list[tuple[str, Check]]) -> list[str]:
    lines = []
    for role, check in checks:
        lines.append(f"{'ok' if check.ok else 'FAIL':5}{role:9}{check.name:15}{check.detail}")
        if check.remedy:
            lines.append(f"{'':29}-> {check.remedy}")
    return lines


@app.command()
def doctor(
    instrument: InstrumentOption = "sim",
    frames: Annotated[
        bool, typer.Option("--frames", help="Also take dark frames, and show what the detector sends.")
    ] = False,
    as_json: JsonOption = False,
    traffic: TrafficOption = None,
) -> None:
    """Check an instrument without emitting or moving."""
    from px3ctl.acquisition import operate

    config = px3ctl.load_instrument(instrument)
    with traffic_log(traffic):
        report = operate.doctor(config, frames=frames)
    checks = [(role, check) for role, found in report.items() for check in found]
    failed = [f"{role} {check.name}" for role, check in checks if not check.ok]
    data = {"ok": not failed, "checks": [{"device": role, **asdict(check)} for role, check in checks]}
    _show_outcome(config, data, _check_lines(checks), as_json)
    if failed:
        raise DeviceError(f"the instrument is not ready: {', '.join(failed)}")


@app.command()
def status(
    instrument: InstrumentOption = "sim", as_json: JsonOption = False, traffic: TrafficOption = None
) -> None:
    """Show what the source, detector and stage report."""
    from px3ctl.acquisition import operate

    config = px3ctl.load_instrument(instrument)
    with traffic_log(traffic):
        report = operate.status(config)
    lines = [
        f"{role:9}{name:18}{_words(value)}"
        for role, readings in report.items()
        for name, value in readings.items()
        if value != ""
    ]
    _show_outcome(config, report, lines, as_json)
    if failed := [role for role, readings in report.items() if "error" in readings]:
        raise DeviceError(f"no status from: {', '.join(failed)}")
    if report["detector"].get("safe_to_power_off", False) is None:
        raise DeviceError("the detector has no recent readings; px3ctl doctor tells why")


def _words(value: object) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _add_programme(programme: Programme, help: str, duration: str) -> None:
    @app.command(programme, help=help)
    def command(
        instrument: InstrumentOption = "sim",
        yes: YesOption = False,
        as_json: JsonOption = False,
        traffic: TrafficOption = None,
    ) -> None:
        from px3ctl.acquisition.operate import run_programme
        from px3ctl.hal.source import SelfTestFailed

        config = px3ctl.load_instrument(instrument)
        rays = "X-rays" if config.simulator is None else "simulated X-rays"
        summary = f"The {programme} of {config.name} emits {rays} for {duration}. Ctrl-C stops it."
        confirm = partial(confirm_emission, summary, config, yes=yes)
        try:
            with traffic_log(traffic), progress_bars() as progress:
                result, verdict = run_programme(config, programme, confirm, Monitor(progress))
        except SelfTestFailed as failure:
            data = {"ok": False, "verdict": [asdict(check) for check in failure.verdict]}
            lines = _check_lines([("source", check) for check in failure.verdict])
            _show_outcome(config, data, lines, as_json)
            raise
        _show_source(config, f"The {programme} is complete.", result, as_json, verdict)


_add_programme("warm-up", "Warm the source up. Emits X-rays.", "15 to 120 minutes")
_add_programme("self-test", "Run the source's self-test. Emits X-rays.", "about 90 seconds")


@app.command("reset-overload")
def reset_overload(
    instrument: InstrumentOption = "sim", as_json: JsonOption = False, traffic: TrafficOption = None
) -> None:
    """Clear the source's overload protection."""
    from px3ctl.acquisition import operate

    config = px3ctl.load_instrument(instrument)
    with traffic_log(traffic):
        result = operate.reset_overload(config)
    _show_source(config, "The overload is cleared. Wait some minutes before emitting.", result, as_json)


@app.command("beam-off")
def beam_off(
    instrument: InstrumentOption = "sim", as_json: JsonOption = False, traffic: TrafficOption = None
) -> None:
    """Switch X-rays off, and confirm it."""
    from px3ctl.acquisition import operate
    from px3ctl.config.instrument import load_source_only

    config = load_source_only(instrument)
    with traffic_log(traffic):
        result = operate.beam_off(config)
    _show_source(config, "X-rays are off.", result, as_json)


@app.command()
def simulate(
    experiment: Annotated[
        Path | None,
        typer.Argument(metavar="[EXPERIMENT]", help="The experiment whose sample is on the stage."),
    ] = None,
    instrument: Annotated[
        str,
        typer.Option(
            "--instrument", metavar="FILE", help="sim-wire, sim-box, or a file with a [simulator] table."
        ),
    ] = "sim-wire",
    seed: SeedOption = 0,
) -> None:
    """Serve simulated devices on loopback.

    Prints an instrument file for them, and runs until Ctrl-C.
    """
    import tomlkit

    from px3ctl.acquisition.operate import simulate as served
    from px3ctl.hal import Context
    from px3ctl.signals import termination_raises

    context = Context(
        px3ctl.load_instrument(instrument),
        experiment=px3ctl.load_experiment(experiment) if experiment else None,
        seed=seed,
    )
    # A signal is the normal way to end this command.
    with suppress(KeyboardInterrupt, Cancelled), termination_raises(), served(context) as keys:
        print(
            f"# Simulated devices, for as long as `px3ctl simulate` runs.\n{tomlkit.dumps(keys)}",
            flush=True,
        )
        print("Serving on loopback. Ctrl-C stops it.", file=sys.stderr, flush=True)
        while True:
            time.sleep(1)


def _add_temperature_change(direction: Direction, help: str) -> None:
    @app.command(f"{direction}-detector", help=help)
    def command(
        instrument: InstrumentOption = "sim", as_json: JsonOption = False, traffic: TrafficOption = None
    ) -> None:
        from px3ctl.acquisition.operate import change_temperature

        config = px3ctl.load_instrument(instrument)
        with traffic_log(traffic), progress_bars() as bars:
            sentences, readings = change_temperature(config, direction, Monitor(bars or _progress_lines()))
        _show_outcome(config, {"notes": sentences, "detector": readings}, sentences, as_json)


_add_temperature_change("cool", "Cool the detector's sensor, and set its bias.")
_add_temperature_change("warm", "Warm the detector's sensor for power-off.")


def _progress_lines() -> Callable[[Progress], None]:
    """For a log file: this takes minutes, so each further quarter gets a line."""
    quarters: dict[str, int] = {}

    def report(progress: Progress) -> None:
        quarter = 4 * progress.done // progress.total
        if quarter > quarters.get(progress.task, -1):
            quarters[progress.task] = quarter
            print(f"{progress.task}: {progress.done} %", file=sys.stderr, flush=True)

    return report
