"""One px3ctl at a time for each device, whichever user of this computer runs it."""

from __future__ import annotations

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from px3ctl.errors import BusyError, CommunicationError


@contextlib.contextmanager
def claim(device: str, address: str) -> Iterator[None]:
    """Hold `address`, or raise BusyError. The system releases it if the process dies."""
    folder = Path(tempfile.gettempdir()) / "px3ctl-locks"
    name = hashlib.sha256(address.encode()).hexdigest()[:16]
    lock = filelock.FileLock(folder / name, timeout=0, mode=0o666, thread_local=False)
    try:
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            folder.chmod(0o1777)
        lock.acquire()
    except filelock.Timeout:
        raise BusyError(
            f"{device} is in use by another px3ctl; wait for it, or stop it with Ctrl-C, "
            "which switches the beam off"
        ) from None
    except OSError as error:
        raise CommunicationError(f"cannot lock {device} in {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
