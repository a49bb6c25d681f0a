"""Opening HDF5 files for reading, with their faults as InputError."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from px3ctl.errors import InputError

_OPEN_ERRORS = (OSError, OverflowError, ValueError)
_SWMR_READ_ATTEMPTS = 25


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Another program's file, which may be compressed, or still open in a writer that allows readers."""
    import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, bitshuffle and other filters)

    _require_file(path)
    try:
        file = h5py.File(path, "r")
    except _OPEN_ERRORS as first_error:
        try:
            file = _open_swmr(path)
        except _OPEN_ERRORS:
            raise InputError(f"{path}: {_why_not_opened(first_error)}") from first_error
    with _reading(file, path):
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
    with stream:
        try:
            file = h5py.File(stream, "r")
        except _OPEN_ERRORS as error:
            raise InputError(f"{path}: {_why_not_opened(error)}") from error
        with _reading(file, path):
            yield file


def _require_file(path: Path) -> None:
    if path.is_dir():
        example = min(path.glob("*.h5"), default="run.h5")
        raise InputError(f"{path}: is a folder; name a file in it, such as {example}")
    if not path.is_file():
        raise InputError(f"{path}: no such file")


def _open_swmr(path: Path) -> h5py.File:
    """As a reader beside a writer, which may have died without closing the file."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, True)
    # In this mode the library retries a damaged part with doubling pauses, in effect for ever. h5py has no
    # call to limit that.
    library = ctypes.CDLL("hdf5.dll" if os.name == "nt" else h5py.h5p.__file__)
    library.H5Pset_metadata_read_attempts(ctypes.c_int64(access.id), ctypes.c_uint(_SWMR_READ_ATTEMPTS))
    flags = h5py.h5f.ACC_RDONLY | h5py.h5f.ACC_SWMR_READ
    return h5py.File(h5py.h5f.open(os.fsencode(path), flags, access))


def _why_not_opened(error: Exception) -> str:
    if "already open" in str(error) or "unable to lock" in str(error):
        return (
            "is open in the program that writes it, or was never closed; "
            "once that has ended, `h5clear -s` clears the mark"
        )
    return "not an HDF5 file, or cut short"


@contextmanager
def _reading(file: h5py.File, path: Path) -> Iterator[None]:
    with file:
        try:
            yield
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"{path}: damaged or incomplete; a part of it cannot be read") from error
