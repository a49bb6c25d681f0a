"""Commands that find earlier runs."""

from __future__ import annotations

import logging
from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import px3ctl
from px3ctl.cli.common import JsonOption, app, show
from px3ctl.errors import InputError, not_one_of
from px3ctl.report.table import Table

if TYPE_CHECKING:
    from px3ctl.storage.catalog import Entry

log = logging.getLogger(__name__)

_PROCEDURES = ("run", "scan", "screen", "calibrate", "sequence", "analyze")
_STATES = ("complete", "acquired", "interrupted", "failed", "acquiring")
_COLUMNS = ["Started", "Procedure", "State", "Sample", "Operator", "Tags", "CNR", "File"]


@app.command("list")
def list_(
    folder: Annotated[
        Path, typer.Argument(metavar="[FOLDER]", help="It is searched with its subfolders.")
    ] = Path(),
    sample: Annotated[str, typer.Option(metavar="TEXT", help="Part of the sample's name.")] = "",
    operator: Annotated[str, typer.Option(metavar="TEXT", help="Part of the operator's name.")] = "",
    text: Annotated[
        str,
        typer.Option(
            metavar="TEXT", help="Part of the sample's or operator's name, the notes, tags or path."
        ),
    ] = "",
    tag: Annotated[
        list[str] | None,
        typer.Option(metavar="TAG", help="A tag that the run must have. Repeat it for several."),
    ] = None,
    procedure: Annotated[str, typer.Option(metavar="NAME", help=", ".join(_PROCEDURES) + ".")] = "",
    state: Annotated[str, typer.Option(metavar="NAME", help=", ".join(_STATES) + ".")] = "",
    since: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="From this day on.")] = "",
    until: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="Up to and including this day.")] = "",
    as_json: JsonOption = False,
) -> None:
    """List earlier runs, the newest first."""
    from px3ctl.storage.catalog import Filter, list_runs

    wanted = Filter(
        sample=sample,
        operator=operator,
        text=text,
        tags=tuple(tag or ()),
        procedure=_one_of("--procedure", procedure, _PROCEDURES),
        state=_one_of("--state", state, _STATES),
        since=_day("--since", since),
        until=_day("--until", until),
    )
    catalog = list_runs(folder, wanted)
    for path in catalog.unreadable:
        log.warning("%s: cannot be read, and is left out", path)
    data = {"runs": [vars(entry) for entry in catalog.entries], "unreadable": catalog.unreadable}
    table = Table(_COLUMNS, [_row(entry) for entry in catalog.entries])
    show(data, str(table) if catalog.entries else f"No run in {folder} matches.", as_json)


@app.command("show")
def show_(run: Annotated[Path, typer.Argument(metavar="RUN_FILE")], as_json: JsonOption = False) -> None:
    """Show what a run file holds."""
    result = px3ctl.open_run(_run_file(run))
    summary = result.summary
    experiment = result.experiment
    data = summary | {
        "file": str(result.file),
        "procedure": result.procedure,
        "state": result.state,
        "error": result.error,
        "started": result.started,
        "sample": result.title,
        "simulated": result.simulated,
        "operator": experiment.operator if experiment else "",
        "notes": experiment.notes if experiment else "",
        "tags": experiment.tags if experiment else (),
    }
    text = result._as_text(("Started", result.started), ("File", str(result.file)))
    show(data, text, as_json, summary.get("warnings", ()), result.report)


@app.command()
def compare(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN_FILE...")], as_json: JsonOption = False
) -> None:
    """Set runs side by side, with what differs."""
    from px3ctl.report import comparison

    if len(runs) < 2:
        raise InputError("compare needs two run files or more")
    paths = [_run_file(run) for run in runs]
    found = comparison.compare([px3ctl.open_run(path) for path in paths], [str(path) for path in paths])
    show(asdict(found), "\n\n".join(map(str, found.tables())), as_json)


def _run_file(path: Path) -> Path:
    """A folder stands for its run file, if it has just one."""
    inside = list(path.glob("*.h5")) if path.is_dir() else []
    return inside[0] if len(inside) == 1 else path


def _one_of(flag: str, value: str, choices: tuple[str, ...]) -> str:
    if value and value not in choices:
        raise InputError(f"{flag}: {not_one_of(value, choices)}")
    return value


def _day(flag: str, text: str) -> date | None:
    try:
        return date.fromisoformat(text) if text else None
    except ValueError:
        raise InputError(f"{flag}: {text!r} is not a day of the form YYYY-MM-DD") from None


def _row(entry: Entry) -> list[str]:
    cells = [
        entry.started[:16].replace("T", " "),
        entry.procedure,
        entry.state,
        entry.sample + (" (simulated)" if entry.simulated else ""),
        entry.operator,
        ", ".join(entry.tags),
        "–" if entry.measured_cnr is None else f"{entry.measured_cnr:.2f}",
        str(entry.file),
    ]
    return ["".join(char if char.isprintable() else "?" for char in cell) for cell in cells]
