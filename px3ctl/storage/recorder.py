"""Writing a run file as the acquisition goes. Data reach the disk before the marks that vouch for them."""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.errors import Cancelled, StorageError
from px3ctl.storage import layout
from px3ctl.storage.layout import Arrays
from px3ctl.storage.output import check_output, to_json, whole_file
from px3ctl.storage.revise import revise
from px3ctl.storage.slots import Slots

_TIMES = ("beam_time_s", "duration_s")


class Recorder:
    """Needs the writer's lock, for as long as it is open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.slots = Slots(path, writable=True)
        self.clock: Callable[[], tuple[float, float]] = lambda: (0.0, 0.0)
        """Beam time and duration of this acquisition so far. A resumed one adds them to the earlier."""
        self._earlier = [float(self.slots.get(f"entry/px3ctl/{name}", 0)) for name in _TIMES]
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
        return {name: old + new for name, old, new in zip(_TIMES, self._earlier, self.clock(), strict=True)}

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
