"""Opening HDF5 files for reading, with their faults as InputError."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import h5py

from px3ctl.errors import InputError


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Another program's file."""
    _require_file(path)
    with _opened(path, path) as file:
        yield file


@contextmanager
def open_unshared(path: Path) -> Iterator[h5py.File]:
    """A run file, as it is on the disk now.

    Given a name, the library would take a lock, and would share what it has cached for any other reader in
    this process.
    """
    _require_file(path)
    try:
        stream = path.open("rb", buffering=0)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with stream, _opened(stream, path) as file:
        yield file


def _require_file(path: Path) -> None:
    if path.is_dir():
        example = min(path.glob("*.h5"), default="run.h5")
        raise InputError(f"{path}: is a folder; name a file in it, such as {example}")
    if not path.is_file():
        raise InputError(f"{path}: no such file")


@contextmanager
def _opened(source: Path | BinaryIO, path: Path) -> Iterator[h5py.File]:
    try:
        file = h5py.File(source, "r")
    except (OSError, OverflowError, ValueError) as error:
        raise InputError(f"{path}: not an HDF5 file, or cut short ({error})") from None
    with file:
        try:
            yield file
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{path}: damaged or incomplete ({error})") from None
