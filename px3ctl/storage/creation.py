"""Taking the writer's lock of a run file, and laying the file out: anew, or again to resume it."""

from __future__ import annotations

import glob
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import h5py
import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import BusyError, StorageError
from px3ctl.storage import layout
from px3ctl.storage.layout import Arrays, Header
from px3ctl.storage.output import check_output, whole_file
from px3ctl.storage.recorder import Recorder
from px3ctl.storage.runfile import RunFile
from px3ctl.storage.slots import Slots


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BusyError(f"{path}: another px3ctl is writing this file") from None
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}") from error
    try:
        for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):  # of a killed writer
            with suppress(OSError):
                leftover.unlink()
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def create(path: Path, header: Header) -> None:
    check_output(path.parent, [path.name])
    with whole_file(path) as partial:
        _write_header(partial, header)


def recreate(stored: RunFile, header: Header, kept_slots: NDArray[np.intp]) -> None:
    """Replace a file, in one step, by one with the new header, these frames and all begun points.

    That makes room for fresh flats, and brings a file of an earlier format version up to date.
    """
    with whole_file(stored.file) as partial:
        _write_header(partial, header)
        with (
            closing(Slots(stored.file, writable=False)) as old,
            closing(Slots(partial, writable=True)) as new,
        ):
            for name, value in stored.times.items():
                new.put(f"entry/px3ctl/{name}", 0, value)
            _copy_frames(stored, kept_slots, old, new)
            _copy_points(old, new)


def write_results_file(path: Path, header: Header, summary: dict[str, Any], arrays: Arrays) -> None:
    """A file with no frames, as an analysis writes."""
    with sole_writer(path):
        create(path, header)
        with closing(Recorder(path)) as recorder:
            recorder.finish(summary, arrays)


def _write_header(path: Path, header: Header) -> None:
    # The earliest format has the superblock that `revise` knows.
    with h5py.File(path, "w", libver="earliest") as file:
        layout.write_header(file, header)


def _copy_frames(stored: RunFile, slots: NDArray[np.intp], old: Slots, new: Slots) -> None:
    table = stored.table
    for row in np.flatnonzero(np.isin(table["slot"], slots)):
        slot = int(table["slot"][row])
        new.put(layout.DATA, slot, old.get(layout.DATA, slot))
        for name, value in layout.encode({name: table[name][row] for name in layout.COLUMNS}).items():
            new.put(f"entry/frames/{name}", slot, value)


def _copy_points(old: Slots, new: Slots) -> None:
    def copy(name: str, index: int) -> None:
        new.put(f"entry/points/{name}", index, old.get(f"entry/points/{name}", index))

    for index in range(old.length("entry/points/done")):
        if old.get("entry/points/done", index):
            for name in layout.POINT_ITEMS:
                copy(name, index)
    for name in ("mask", "position", "fresh_flat"):
        for index in range(old.length(f"entry/points/{name}")):
            copy(name, index)
