"""Writing a run file as the acquisition goes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import h5py
import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import BusyError, Cancelled, StorageError
from px3ctl.storage import layout
from px3ctl.storage.layout import Arrays, Header
from px3ctl.storage.output import check_output, whole_file
from px3ctl.storage.slots import Slots

_TIMES = "beam_time_s", "duration_s"
_SLOTS = [
    layout.DATA,
    *(f"entry/px3ctl/{name}" for name in layout.STATUS),
    *(f"entry/frames/{name}" for name in layout.COLUMNS),
    *(f"entry/points/{name}" for name in layout.POINT_ITEMS),
]


class Recorder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.slots = Slots(path, _SLOTS)
        self.clock: Callable[[], tuple[float, float]] = lambda: (0.0, 0.0)
        """Beam time and duration of this acquisition so far. A resumed one adds them to the earlier."""
        self._earlier = [float(self.slots.get(f"entry/px3ctl/{name}", 0)) for name in _TIMES]

    def write_times(self) -> dict[str, float]:
        times = {name: old + new for name, old, new in zip(_TIMES, self._earlier, self.clock(), strict=True)}
        for name, value in times.items():
            self.slots.put(f"entry/px3ctl/{name}", 0, value)
        return times

    def stop_clock(self) -> dict[str, float]:
        """Fix the times at the end of the acquisition, so that the analysis does not add to them."""
        final = self.clock()
        self.clock = lambda: final
        return self.write_times()

    def write_frame(self, slot: int, counts: NDArray[np.uint16], kind: str, **columns: float) -> None:
        columns |= {"kind": layout.KINDS.index(kind), "time_s": self.write_times()["duration_s"]}
        self.slots.put(layout.DATA, slot, counts)
        for name in layout.COLUMNS:
            self.slots.put(f"entry/frames/{name}", slot, columns[name])

    def clear_frames(self, slots: range) -> None:
        for slot in slots:
            self.slots.put("entry/frames/kind", slot, 0)

    def write_state(self, state: str, error: str = "") -> None:
        self.write_times()
        self.slots.put("entry/px3ctl/error", 0, error.encode(errors="replace"))
        self.slots.put("entry/px3ctl/state", 0, state.encode())

    def finish(self, summary: dict[str, Any], arrays: Arrays) -> None:
        """Add the results. They count only once the state says complete."""
        self.slots.sync()
        # The HDF5 library cannot recover from a full disk, so it is never given one.
        check_output(self.path.parent, [], sum(array.nbytes for array in arrays.values()) + 2**20)
        try:
            # Without locking, since a viewer that has the file open must not cost the results.
            with h5py.File(self.path, "r+", locking=False) as file:
                layout.write_results(file, summary, arrays)
        except OSError as error:
            raise StorageError(
                f"{self.path}: the frames are kept, but results cannot be added: {error}"
            ) from error
        self.write_state("complete")
        self.slots.sync()


@contextmanager
def recording(path: Path, header: Header | None) -> Iterator[Recorder]:
    """Create a run file, or without a header reopen one. An exception is noted in it and passed on."""
    with _sole_writer(path):
        if header is None:
            _check_reopening(path)
        else:
            check_output(path.parent, [path.name])
            with whole_file(path) as partial, h5py.File(partial, "w") as file:
                layout.write_header(file, header)
        recorder = Recorder(path)
        try:
            recorder.write_state("acquiring")
            yield recorder
        except BaseException as error:
            stopped = isinstance(error, Cancelled | KeyboardInterrupt)
            with suppress(StorageError):
                recorder.write_state(
                    "interrupted" if stopped else "failed", str(error) or type(error).__name__
                )
            raise
        finally:
            recorder.slots.close()


@contextmanager
def _sole_writer(path: Path) -> Iterator[None]:
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BusyError(f"{path}: another px3ctl is writing this file") from None
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}") from error
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _check_reopening(path: Path) -> None:
    """Find out now, not after the acquisition, whether the results can be added."""
    try:
        h5py.File(path, "r+", locking=False).close()
    except OSError as error:
        raise StorageError(
            f"{path}: cannot be written; close it if this program has it open ({error})"
        ) from None
