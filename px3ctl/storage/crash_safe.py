"""Changing an HDF5 file so that no crash can damage it.

The HDF5 library changes a file by many writes, and is killed between two of them as easily as any program.
So it never writes to a file once that holds data. There are two ways round it.

`Slots` fills datasets that were laid out in advance. Data go to fixed offsets by plain writes: no metadata
changes, so a kill or a full disk at any moment leaves a valid file, and other programs can read it meanwhile.

`revise` adds to a file. The library builds a second tree of groups in memory, linked to the datasets of the
first. That tree is appended and synced, and then one write of the superblock makes it the root.
"""

from __future__ import annotations

import io
import math
import os
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from px3ctl.errors import StorageError
from px3ctl.storage.hdf5 import open_unshared

_SMALL_BYTES = 2**22
_RESERVING_GROUPS = ("entry/px3ctl", "entry/frames", "entry/points", "entry/instrument/detector")
# Version 0 of the superblock with 8-byte addresses, as in the HDF5 File Format Specification, II.A.
_SIGNATURE = b"\x89HDF\r\n\x1a\n\x00"
_SUPERBLOCK_BYTES = 96
_SIZES_AT = 13
_END_AT = 40
_ROOT_AT = 64  # the root's address, then a cache of its contents, which may be left empty
_ROOT_ENTRY = "<Q24x"


def reserve(
    group: h5py.Group, name: str, shape: tuple[int, ...], dtype: DTypeLike, units: str = ""
) -> h5py.Dataset:
    """A contiguous dataset of zeros. Small ones claim their disk space now, large ones as they fill."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = group.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
    if 0 < dataset.nbytes <= _SMALL_BYTES:
        dataset[...] = np.zeros(shape, dtype)
    if units:
        dataset.attrs["units"] = units
    return dataset


class Slots:
    """Reads and writes the reserved datasets of a file, one item along the first axis at a time."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self.path = path
        self._layout: dict[str, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}
        with open_unshared(path) as file:
            for name in _RESERVING_GROUPS:
                for item in file.get(name, {}).values():
                    if isinstance(item, h5py.Dataset):
                        self._layout[item.name.lstrip("/")] = (item.id.get_offset(), item.shape, item.dtype)
        try:
            self._file = path.open("r+b" if writable else "rb", buffering=0)
        except OSError as error:
            raise self._failure(error) from error

    def length(self, name: str) -> int:
        """How many items a dataset has; none if the file lacks it."""
        return self._layout[name][1][0] if name in self._layout else 0

    def put(self, name: str, index: int, value: ArrayLike) -> None:
        shape, dtype = self._seek(name, index)
        array = np.ascontiguousarray(value, dtype)
        if array.size != math.prod(shape):
            raise ValueError(f"{name} holds items of shape {shape}, not {array.shape}")
        data = array.reshape(-1).view(np.uint8).data
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise self._failure(error) from error

    def get(self, name: str, index: int) -> NDArray[Any]:
        shape, dtype = self._seek(name, index)
        array = np.empty(shape, dtype)
        self._file.readinto(array.reshape(-1).view(np.uint8).data)
        return array

    def sync(self) -> None:
        """Make what is written survive a power cut too."""
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        self._file.close()

    def _seek(self, name: str, index: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
        offset, shape, dtype = self._layout[name]
        if not 0 <= index < (shape[0] if shape else 1):
            raise IndexError(f"{name} has no item {index}")
        self._file.seek(offset + index * math.prod(shape[1:]) * dtype.itemsize)
        return shape[1:], dtype

    def _failure(self, error: OSError) -> StorageError:
        return StorageError(
            f"{self.path}: cannot be written: {error.strerror}; the frames before this are kept"
        )


class _Overlay(io.RawIOBase):
    """A file as it would be after the writes, which are kept in memory."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file = file
        self._stored_size = size
        self._position = 0
        self.patches: list[tuple[int, bytes]] = []
        self.appended = bytearray()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        size = self._stored_size + len(self.appended)
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: size}[whence]
        self._position = origin + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        self.appended.extend(bytes(max(size - self._stored_size - len(self.appended), 0)))
        return size

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        inside = min(max(self._stored_size - self._position, 0), len(data))
        if inside:
            self.patches.append((self._position, data[:inside]))
        if inside < len(data):
            self.truncate(self._position + len(data))
            start = self._position + inside - self._stored_size
            self.appended[start : start + len(data) - inside] = data[inside:]
        self._position += len(data)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start = self._position
        end = start + len(target)
        self._file.seek(start)
        target[:] = self._file.read(len(target)).ljust(len(target), b"\0")
        for offset, data in (*self.patches, (self._stored_size, self.appended)):
            first = max(start, offset)
            last = min(end, offset + len(data))
            if first < last:
                target[first - start : last - start] = bytes(data[first - offset : last - offset])
        self._position = end
        return len(target)


def revise(path: Path, renewed: dict[str, list[str]], add: Callable[[h5py.Group], None]) -> None:
    """Change a file in one step, or not at all.

    Args:
        path: A file that this process has the writer's lock of.
        renewed: The groups to be changed, each with the members to leave out, parents first.
        add: Is given the new root. It may add to those groups, and must change nothing else.
    """
    # Read in an opening of its own: a string heap that the library has seen, it would go on to fill.
    with path.open("rb") as stream, h5py.File(stream, "r") as stored:
        attributes = {name: dict(stored[name].attrs) for name in renewed}
    with path.open("r+b", buffering=0) as file:
        superblock = bytearray(file.read(_SUPERBLOCK_BYTES))
        if not superblock.startswith(_SIGNATURE) or superblock[_SIZES_AT : _SIZES_AT + 2] != b"\x08\x08":
            raise OSError("another program has rewritten it in a later HDF5 format")
        (size,) = struct.unpack_from("<Q", superblock, _END_AT)
        overlay = _Overlay(file, size)
        with h5py.File(overlay, "r+") as draft:
            root = _second_tree(draft, renewed, attributes)
            add(root)
            address = h5py.h5o.get_info(root.id).addr
            draft["revision"] = root  # or the library would free it
        struct.pack_into("<Q", superblock, _END_AT, size + len(overlay.appended))
        struct.pack_into(_ROOT_ENTRY, superblock, _ROOT_AT, address)
        overlay.patches = [(0, bytes(superblock))]
        _read_through(overlay)
        _write_at(file, size, overlay.appended)
        _write_at(file, 0, superblock)


def _second_tree(
    draft: h5py.File, renewed: dict[str, list[str]], attributes: dict[str, dict[str, Any]]
) -> h5py.Group:
    root = draft.create_group(None)
    for name, left_out in renewed.items():
        group = root if name == "/" else root.create_group(name)
        group.attrs.update(attributes[name])
        for member in draft[name]:
            if member not in left_out and f"{name}/{member}".lstrip("/") not in renewed:
                group[member] = draft[name][member]
    return root


def _read_through(overlay: _Overlay) -> None:
    """Raise unless the second tree stands without the library's changes to the first."""

    def read(name: str, item: h5py.HLObject) -> None:
        dict(item.attrs)
        if isinstance(item, h5py.Dataset) and item.shape == ():
            item[()]

    with h5py.File(overlay, "r") as result:
        result.visititems(read)


def _write_at(file: BinaryIO, offset: int, data: bytearray) -> None:
    file.seek(offset)
    left = memoryview(data)
    while left:
        left = left[file.write(left) :]
    os.fsync(file.fileno())
