"""Finding earlier runs. The files are the record: only their headers and summaries are read.

This module stays clear of the schemas, which take longer to import than a thousand files to list.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from px3ctl.errors import InputError

_RUN_FORMAT = "px3ctl-run"


@dataclass(frozen=True, kw_only=True)
class Entry:
    file: Path
    started: str
    procedure: str
    state: str
    sample: str
    operator: str
    notes: str
    tags: tuple[str, ...]
    simulated: bool
    plan: dict[str, Any] | None
    """The plan carried out; of a screening, the best one measured."""
    measured_cnr: float | None
    beam_time_s: float | None

    @property
    def start_time(self) -> datetime:
        return datetime.fromisoformat(self.started)


@dataclass(frozen=True, kw_only=True)
class Filter:
    """Text matches in part and in any letter case. Tags must all be there, whole."""

    sample: str = ""
    operator: str = ""
    text: str = ""
    """In the sample's name, the operator, the notes, the tags or the path."""
    tags: tuple[str, ...] = ()
    procedure: str = ""
    state: str = ""
    since: date | None = None
    until: date | None = None

    def accepts(self, entry: Entry) -> bool:
        day = entry.start_time.date()
        everything = "\n".join([entry.sample, entry.operator, entry.notes, *entry.tags, str(entry.file)])
        return (
            self.sample.casefold() in entry.sample.casefold()
            and self.operator.casefold() in entry.operator.casefold()
            and self.text.casefold() in everything.casefold()
            and {tag.casefold() for tag in self.tags} <= {tag.casefold() for tag in entry.tags}
            and self.procedure in ("", entry.procedure)
            and self.state in ("", entry.state)
            and (self.since or day) <= day <= (self.until or day)
        )


@dataclass(frozen=True)
class Catalog:
    entries: list[Entry]
    """The newest first."""
    unreadable: list[Path]


def list_runs(folder: Path, wanted: Filter) -> Catalog:
    """Every run file in a folder or below it. Links and other HDF5 files are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    return catalog_of(_hdf5_files(folder), wanted)


def catalog_of(paths: Iterable[Path], wanted: Filter) -> Catalog:
    entries = []
    unreadable = []
    for path in paths:
        try:
            entry = _read_entry(path)
            if entry is not None and wanted.accepts(entry):
                entries.append(entry)
        except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError):
            unreadable.append(path)
    entries.sort(key=lambda entry: (entry.start_time, str(entry.file)), reverse=True)
    return Catalog(entries, unreadable)


def _hdf5_files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for name in names:
            path = Path(parent, name)
            if name.endswith(".h5") and path.is_file() and not path.is_symlink():
                yield path


def _read_entry(path: Path) -> Entry | None:
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        if file.attrs.get("format") != _RUN_FORMAT:
            return None
        state = _text(file, "px3ctl/state")
        experiment = json.loads(_text(file, "px3ctl/experiment")) or {}
        has_results = state == "complete" and "entry/results/summary" in file
        summary = json.loads(_text(file, "results/summary")) if has_results else {}
        procedure = _text(file, "px3ctl/procedure")
        simulated = summary["simulated"] if "simulated" in summary else file["entry/px3ctl/simulated"][()]
        return Entry(
            file=path,
            started=_text(file, "start_time"),
            procedure=procedure,
            state="acquired" if state == "complete" and not has_results else state,
            sample=experiment["sample"]["name"] if experiment else _text(file, "title"),
            operator=experiment.get("operator", ""),
            notes=experiment.get("notes", ""),
            tags=tuple(experiment.get("tags", ())),
            simulated=bool(simulated),
            plan=_plan(file, summary, procedure),
            measured_cnr=summary["best"]["cnr"] if "best" in summary else summary.get("measured_cnr"),
            beam_time_s=summary.get("beam_time_s"),
        )


def _plan(file: h5py.File, summary: dict[str, Any], procedure: str) -> dict[str, Any] | None:
    """A scan that was planned for a time or for elements does not follow the radiograph's plan."""
    own = ("spectral", "scan") if procedure == "scan" else ()
    for key in (*own, "best", "plan"):
        if summary.get(key):
            return dict(summary[key])
    optimum = json.loads(_text(file, "px3ctl/optimum")) or {}
    return next((optimum[key] for key in (*own, "best") if optimum.get(key)), None)


def _text(file: h5py.File, name: str) -> str:
    """By the low-level interface, which takes a third of the time."""
    dataset = h5py.h5d.open(file.id, f"entry/{name}".encode())
    value = np.empty((), dataset.dtype)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, value)
    return bytes(value[()]).decode(errors="replace")
