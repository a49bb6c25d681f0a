"""What the commands share: options, output, prompts and exit codes."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from px3ctl.errors import Cancelled, InputError, Px3Error, StorageError
from px3ctl.storage.output import to_json

if TYPE_CHECKING:
    from rich.progress import Progress as Bars

    from px3ctl import Run
    from px3ctl.config.instrument import InstrumentConfig
    from px3ctl.monitor import Progress

log = logging.getLogger(__name__)

_live_bars: list[Bars] = []


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Report Ctrl-C with the notes that a procedure has added: on the beam, and on how to resume."""
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as interrupt:
            error = Cancelled("interrupted by Ctrl-C (SIGINT)")
            error.__notes__ = getattr(interrupt, "__notes__", [])
            raise error from None


app = typer.Typer(
    cls=_Commands,
    name="px3ctl",
    help="K-edge subtraction (KES) imaging and element mapping: plan for the best contrast-to-noise ratio "
    "(CNR), acquire, analyse and reconstruct. Not a radiation interlock.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # rich's help alone would double the start-up time
    pretty_exceptions_enable=False,
)

ExperimentArgument = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")]
InstrumentOption = Annotated[
    str, typer.Option("--instrument", metavar="FILE", help="An instrument file, or sim, sim-wire or sim-box.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the summary.")]
YesOption = Annotated[bool, typer.Option("--yes", help="Emit X-rays without asking, for scripts.")]
SeedOption = Annotated[int, typer.Option("--seed", min=0, help="The simulator's random seed.")]
TrafficOption = Annotated[
    Path | None, typer.Option("--log-traffic", metavar="FILE", help="Append all device traffic to this file.")
]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
ReportOption = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Also write a report into this folder.")
]
CalibrationOption = Annotated[
    Path | None,
    typer.Option("--calibration", metavar="FILE", help="Use this calibration, not the instrument file's."),
]


def show(
    data: dict[str, Any],
    summary: str,
    as_json: bool,
    warnings: Iterable[str] = (),
    report: Path | None = None,
) -> None:
    """Print a result after its warnings, and name its report if there is one."""
    for warning in warnings:
        log.warning("%s", warning)
    if report is not None and report.exists():
        data = data | {"report": str(report)}
        summary += f"\n\nReport: {report}"
    print(to_json(data, indent=2) if as_json else summary)


def show_run(run: Run, as_json: bool) -> None:
    data = run.summary | {"file": str(run.file)}
    summary = str(run)
    if run.procedure == "calibrate":
        calibration_file = run.file.with_name("calibration.json")
        data["calibration_file"] = str(calibration_file)
        summary += f"\n\nUse it with --calibration {calibration_file}, or name it in the instrument file."
    show(data, summary, as_json, data["warnings"], run.report)


def instrument_label(config: InstrumentConfig) -> str:
    """Its name. Whoever forgot --instrument must not believe that the real source was meant."""
    untouched = ": no real device was touched" if config.simulator else ""
    return config.name + (f" (simulated{untouched})" if config.is_simulated else "")


def ask(request: str) -> bool:
    """Put a yes-or-no question to the operator. The end of input counts as no."""
    for bars in _live_bars:
        bars.stop()
    print(f"{request} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def confirm_emission(summary: str, config: InstrumentConfig, *, yes: bool) -> None:
    """Show what is about to happen and, on a real instrument, wait for consent."""
    print(summary, file=sys.stderr)
    if config.simulator is not None or yes:  # `simulated = true` is only a claim, and may be stale
        return
    if not sys.stdin.isatty():
        raise InputError("this would emit X-rays and there is no terminal to ask at; add --yes")
    if not ask("Switch X-rays on?"):
        raise Cancelled("not confirmed; nothing was emitted")


@contextmanager
def progress_bars() -> Iterator[Callable[[Progress], None] | None]:
    """A progress callback that draws on standard error, where that is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as rich
    from rich.console import Console

    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), rich.MofNCompleteColumn()
    bars = rich.Progress(
        *columns,
        rich.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    tasks: dict[str, rich.TaskID] = {}

    def update(progress: Progress) -> None:
        bars.start()
        if progress.task not in tasks:
            tasks[progress.task] = bars.add_task(progress.task)
        bars.update(tasks[progress.task], completed=progress.done, total=progress.total)

    _live_bars.append(bars)
    try:
        yield update
    finally:
        _live_bars.pop().stop()


@contextmanager
def traffic_log(path: Path | None) -> Iterator[None]:
    """Send the drivers' `px3ctl.traffic` log to a file."""
    if path is None:
        yield
        return
    try:
        handler = logging.FileHandler(path, encoding="utf-8")
    except OSError as error:
        raise InputError(f"--log-traffic: {path}: {error.strerror}") from None
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s %(message)s"))
    logger = logging.getLogger("px3ctl.traffic")
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        handler.close()


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"{record.levelname.lower()}: {record.getMessage()}", file=sys.stderr)


def _print_error(message: str, error: BaseException) -> None:
    """On one line, with the error's notes."""
    message = " ".join(message.splitlines())
    if notes := getattr(error, "__notes__", []):
        message = " ".join([message.rstrip(".") + ".", *notes])
    print(f"error: {message}", file=sys.stderr)


def run_app(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    handler = _Warnings(logging.WARNING)
    loggers = [logging.getLogger(name) for name in ("px3ctl", "px3ctl_drivers", "px3ctl_simulators")]
    for logger in loggers:
        logger.addHandler(handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # not every console has µ
    try:
        app(args=arguments, prog_name="px3ctl")
    except SystemExit as stop:
        return int(stop.code or 0)
    except Px3Error as error:
        _print_error(str(error), error)
        return error.exit_code
    except MemoryError as error:
        _print_error("out of memory; close other programs, or use fewer or smaller images", error)
        return StorageError.exit_code
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
    return 0
