"""Writing a run file: taking its lock, laying it out, and filling it as the acquisition goes.

Data reach the disk before the marks that vouch for them.
"""

from __future__ import annotations

import glob
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.errors import BusyError, Cancelled, StorageError
from px3ctl.storage import layout
from px3ctl.storage.crash_safe import Slots, revise
from px3ctl.storage.layout import Arrays, Header
from px3ctl.storage.output import check_output, to_json, whole_file
from px3ctl.storage.runfile import RunFile


class Recorder:
    """Needs the writer's lock, for as long as it is open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.slots = Slots(path, writable=True)
        self.clock: Callable[[], tuple[float, float]] = lambda: (0.0, 0.0)
        """Beam time and duration of this acquisition so far. A resumed one adds them to the earlier."""
        self._earlier = [float(self.slots.get(f"entry/px3ctl/{name}", 0)) for name in layout.TIMES]
        self._marks: list[tuple[str, int, ArrayLike]] = []

    def close(self) -> None:
        self.slots.close()

    def write_frame(self, slot: int, counts: NDArray[np.uint16], **columns: Any) -> None:
        """Store a frame with its row of the table. The slot stays empty until the next commit."""
        columns["time_s"] = self._times()["duration_s"]
        columns["unix_time_s"] = time.time()
        row = layout.encode(columns)
        self.slots.put(layout.DATA, slot, counts)
        for name in layout.COLUMNS:
            if name not in layout.MARKS:
                self.slots.put(f"entry/frames/{name}", slot, row[name])
        for name in layout.MARKS:
            self.mark(f"entry/frames/{name}", slot, row[name])

    def mark(self, name: str, index: int, value: ArrayLike) -> None:
        """Write a value at the next commit, once all that was written before is on the disk."""
        self._marks.append((name, index, value))

    def commit(self) -> None:
        marks = self._marks
        self._marks = []  # after a failed sync, a second may succeed with the data lost
        if marks:
            self.slots.sync()
            for name, index, value in marks:
                self.slots.put(name, index, value)
            self._write_times()

    def write_state(self, state: str, error: str = "") -> None:
        self._write_times()
        self.slots.put("entry/px3ctl/error", 0, error.encode(errors="replace"))
        self.slots.sync()
        self.slots.put("entry/px3ctl/state", 0, state.encode())
        self.slots.sync()

    @contextmanager
    def acquiring(self) -> Iterator[None]:
        """Note in the file how the block ends."""
        try:
            yield
        except BaseException as error:
            state = "interrupted" if isinstance(error, Cancelled | KeyboardInterrupt) else "failed"
            with suppress(StorageError):
                self.write_state(state, describe_error(error))
            raise
        self.write_state("acquired")

    def finish(self, summary: dict[str, Any], arrays: Arrays, experiment: Experiment | None = None) -> None:
        """Add the results, and the experiment if its regions have changed. The file is then complete."""
        renewed: dict[str, list[str]] = {"/": [], "entry": ["results"]}
        if experiment is not None:
            renewed["entry/px3ctl"] = ["experiment"]

        def add(root: h5py.Group) -> None:
            layout.write_results(root, summary, arrays)
            if experiment is not None:
                root["entry/px3ctl/experiment"] = to_json(experiment.model_dump())

        try:
            with _without_other_writers(self.path) as path:
                revise(path, renewed, add)
        except OSError as error:
            raise StorageError(f"{self.path}: results cannot be added: {error.strerror or error}") from error
        self.slots.close()
        self.slots = Slots(self.path, writable=True)
        self.write_state("complete")

    def _times(self) -> dict[str, float]:
        return {
            name: old + new for name, old, new in zip(layout.TIMES, self._earlier, self.clock(), strict=True)
        }

    def _write_times(self) -> None:
        for name, value in self._times().items():
            self.slots.put(f"entry/px3ctl/{name}", 0, value)


def describe_error(error: BaseException) -> str:
    return "Ctrl-C (SIGINT)" if isinstance(error, KeyboardInterrupt) else str(error) or type(error).__name__


@contextmanager
def _without_other_writers(path: Path) -> Iterator[Path]:
    """The file, or a copy that then takes its place if a viewer has it open for writing.

    On closing, that viewer would write the old superblock back. HDF5 shows such openings by a lock.
    """
    with path.open("rb") as file:
        if _lock_as_reader(file.fileno()):
            yield path
            return
    check_output(path.parent, [], path.stat().st_size)
    with whole_file(path) as copy:
        shutil.copyfile(path, copy)
        yield copy


def _lock_as_reader(descriptor: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks
            pass
    return True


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
