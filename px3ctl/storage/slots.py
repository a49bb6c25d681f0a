"""Writing into an HDF5 file so that no crash can damage it.

Every dataset that an acquisition fills is laid out in advance, and the HDF5 library closes the
file. Data then go to fixed offsets by plain writes: no metadata changes, so a kill or a full disk
at any moment leaves a valid file, and other programs can read it meanwhile.
"""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from px3ctl.errors import StorageError
from px3ctl.storage.hdf5 import open_unshared

_SMALL_BYTES = 2**22
_RESERVING_GROUPS = ("entry/px3ctl", "entry/frames", "entry/points", "entry/instrument/detector")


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
