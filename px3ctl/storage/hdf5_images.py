"""Images in HDF5: areaDetector's layout, Data Exchange, NeXus, or a dataset that the user names."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from px3ctl.errors import InputError
from px3ctl.storage import layout
from px3ctl.storage.hdf5 import open_hdf5
from px3ctl.storage.image_stack import MAX_IMAGES, Index, Stack, StoredImage, describe_shape

_USUAL_PATHS = (
    "entry/data/data",
    "entry/instrument/detector/data",
    "exchange/data",
    "instrument/detector/data",
)
_UNIQUE_IDS = "entry/instrument/NDAttributes/NDArrayUniqueId"
_PROJECTION_KEY = 0
_FLAT_KEY = 1

Chosen = list[range | list[int] | int]
"""For each leading axis, the places to read. A single number takes the axis away."""


@contextmanager
def open_images(path: Path, dataset: str, *, flats: bool, two_colour: bool) -> Iterator[Stack]:
    """The images of an HDF5 file.

    Args:
        path: The file.
        dataset: The path of a dataset or of the group to look in, or nothing. It may end in an index
            of the leading axes, such as `[:,0]`.
        flats: Whether to take the flats, where the file has them beside the sample's images.
        two_colour: Whether the images are of both bins.

    Raises:
        InputError: There are no images, or several sets of them.
    """
    inner, _, selection = dataset.partition("[") if dataset.endswith("]") else (dataset, "", "")
    with open_hdf5(path) as file:
        if file.attrs.get("format") == layout.FORMAT and not inner:
            raise InputError(f"{path}: is a px3ctl run file; give it as the argument of `analyze`")
        data = _find(file, inner, path)
        if flats and not inner:
            data = _exchange_flats(data)
        name = f"{path}::{dataset}" if dataset else str(path)
        _check_filters(data, name)
        if two_colour and not selection:
            _check_none_dropped(file, data, name)
        yield _stack(data, _chosen_indices(data, selection[:-1], flats, name), name)


def _find(file: h5py.File, inner: str, path: Path) -> h5py.Dataset:
    start = _follow(file, inner, path) if inner else file
    if isinstance(start, h5py.Dataset):
        return start
    for name in _USUAL_PATHS if start is not None else ():
        if isinstance(found := _follow(start, name, path), h5py.Dataset):
            return found
    candidates = _image_datasets(file if start is None else start)
    if start is not None and len(candidates) == 1:
        return candidates[0]
    listed = ", ".join(f"{data.name} ({describe_shape(data.shape)})" for data in candidates[:6])
    if start is None:
        raise InputError(f"{path}: has no dataset {inner}" + (f"; it has {listed}" if listed else ""))
    if not candidates:
        raise InputError(f"{path}: has no dataset of images")
    raise InputError(
        f"{path}: has several datasets of images: {listed}; name one with --dataset or FILE::PATH"
    )


def _follow(group: h5py.Group, name: str, path: Path) -> h5py.Group | h5py.Dataset | None:
    found = group.get(name)
    if (
        found is None
        and name in group
        and isinstance(link := group.get(name, getlink=True), h5py.ExternalLink)
    ):
        raise InputError(f"{path}: {name} is a link into {link.filename}, which is missing")
    return found


def _image_datasets(group: h5py.Group) -> list[h5py.Dataset]:
    found = []

    def visit(_: str, item: h5py.HLObject) -> None:
        is_numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "uif" and item.ndim >= 2
        if is_numbers and min(item.shape[-2:]) > 4 and "mask" not in item.name:
            found.append(item)

    group.visititems(visit)
    return found


def _exchange_flats(data: h5py.Dataset) -> h5py.Dataset:
    """Data Exchange keeps flats beside the projections. areaDetector makes that dataset in any case."""
    white = data.parent.get("data_white")
    return white if isinstance(white, h5py.Dataset) and white.id.get_storage_size() else data


def _check_filters(data: h5py.Dataset, name: str) -> None:
    settings = data.id.get_create_plist()
    for number, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            label = label.decode(errors="replace").partition(";")[0] or "unnamed"
            raise InputError(f"{name}: needs the HDF5 filter {number} ({label}), which is not installed")


def _check_none_dropped(file: h5py.File, data: h5py.Dataset, name: str) -> None:
    """Where the bins alternate, one array that areaDetector dropped swaps all that follow."""
    ids = file.get(_UNIQUE_IDS)
    if data.ndim != 3 or not isinstance(ids, h5py.Dataset) or ids.shape != data.shape[:1]:
        return
    if len(ids) > MAX_IMAGES:
        return
    numbers = ids[()].astype(np.int64)
    for place in np.flatnonzero(np.diff(numbers) > 1):
        if place % 2 == 0 or (numbers[place + 1] - numbers[place]) % 2 == 0:
            raise InputError(
                f"{name}: areaDetector dropped the array after number {numbers[place]}, "
                "so the bins would be paired wrongly"
            )


def _chosen_indices(data: h5py.Dataset, selection: str, flats: bool, name: str) -> Chosen:
    axes = data.attrs.get("axes")
    order = axes.decode() if isinstance(axes, bytes) else axes
    if isinstance(order, str) and order.startswith("y:theta"):
        raise InputError(f"{name}: holds sinograms ({order}), not images")
    sizes = (data.shape or ())[:-2]
    chosen: Chosen = [range(size) for size in sizes]
    parts = selection.split(",") if selection else []
    if len(parts) > len(sizes):
        raise InputError(f"{name}: has only {len(sizes)} axes before the rows and columns")
    for axis, part in enumerate(parts):
        chosen[axis] = _places(part.strip(), sizes[axis], name)
    keys = data.parent.get("image_key")
    if not parts and isinstance(keys, h5py.Dataset) and sizes and keys.shape == sizes[:1]:
        chosen[0] = np.flatnonzero(keys[()] == (_FLAT_KEY if flats else _PROJECTION_KEY)).tolist()
        if not chosen[0]:
            raise InputError(f"{name}: its image_key marks no {'flats' if flats else 'projections'}")
    return chosen


def _places(part: str, size: int, name: str) -> range | int:
    if re.fullmatch(r"[0-9]{1,9}", part) and int(part) < size:
        return int(part)
    if found := re.fullmatch(r"([0-9]{0,9}):([0-9]{0,9})(?::([1-9][0-9]{0,8}))?", part):
        places = range(size)[slice(*(int(number) if number else None for number in found.groups()))]
        if places and int(found[2] or 0) <= size:
            return places
    raise InputError(f"{name}: {part!r} is no index or range, counted from 0, of an axis of {size}")


def _stack(data: h5py.Dataset, chosen: Chosen, name: str) -> Stack:
    is_written = _written_test(data, name)

    def read(index: Index) -> StoredImage:
        free = iter(index)
        place = tuple(at if isinstance(at, int) else at[next(free)] for at in chosen)
        image: StoredImage = data[place]
        # HDF5 answers with the fill value where nothing was written.
        return image if is_written(place) and (image != data.fillvalue).any() else np.zeros_like(image)

    leading = tuple(len(places) for places in chosen if not isinstance(places, int))
    return Stack(name, leading + (data.shape or ())[-2:], data.dtype, read)


def _written_test(data: h5py.Dataset, name: str) -> Callable[[Index], bool]:
    """Whether all chunks of an image are stored. In SWMR mode the library reads zeros past a file's end."""
    size = Path(data.file.filename).stat().st_size
    cut_short = InputError(f"{name}: is cut short; some of its images lie beyond its end")
    chunks = data.chunks
    if chunks is None or data.ndim < 2:
        if (data.id.get_offset() or 0) + data.id.get_storage_size() > size:
            raise cut_short
        return lambda place: True
    stored: list[Any] = []
    data.id.chunk_iter(stored.append)
    if any(chunk.byte_offset + chunk.size > size for chunk in stored):
        raise cut_short
    counts = Counter(chunk.chunk_offset[:-2] for chunk in stored)
    needed = math.prod(
        math.ceil(length / step) for length, step in zip(data.shape[-2:], chunks[-2:], strict=True)
    )

    def is_written(place: Index) -> bool:
        return counts[tuple(at - at % step for at, step in zip(place, chunks, strict=False))] >= needed

    return is_written
