"""Frames of two bins from other programs' image files, which are named by patterns."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import InputError
from px3ctl.storage.hdf5_images import open_images
from px3ctl.storage.image_stack import MAX_IMAGES, RawFormat, Stack, StoredImage, describe_shape, raw_stack

BinOrder = Literal["low-first", "high-first"]

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NOT_RAW = (".tif", ".tiff", ".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".png", ".jpg", ".jpeg", ".npy", ".npz")
_MASK_VALUES = 3
"""Counting detectors mark gaps and bad pixels with -1, -2 and so on. More negative values are noise."""

Named = tuple[str, StoredImage]
"""An image, and the name of its file."""


@dataclass(frozen=True)
class ImageFile:
    path: Path
    dataset: str = ""
    """What follows `::` in its name."""


def expand(patterns: Iterable[str | Path]) -> list[ImageFile]:
    """Names and patterns as files. The matches of a pattern go in numerical order, so that 10 follows 9."""
    sources = []
    for given in map(str, patterns):
        pattern, _, dataset = (given, "", "") if _exists(given) else given.partition("::")
        names = sorted(_matches(pattern), key=_numerical) or [pattern]
        sources += [ImageFile(Path(name), dataset) for name in names]
    return sources


def _exists(name: str) -> bool:
    return bool(glob.glob(glob.escape(name)))  # noqa: PTH207  (Path.exists raises at a name too long)


def _matches(pattern: str) -> list[str]:
    """Brackets stand for themselves where a name has them, and otherwise for a choice of characters."""
    if _exists(pattern):
        return [pattern]
    folder = next((parent for parent in Path(pattern).parents if _exists(str(parent))), Path())
    in_folder = Path(glob.escape(str(folder))) / Path(pattern).relative_to(folder)
    return glob.glob(pattern.replace("[", "[[]")) or glob.glob(str(in_folder))  # noqa: PTH207


def _numerical(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def find_gaps(sources: Sequence[ImageFile]) -> dict[int, range]:
    """The numbers that a series of files lacks, by the place of the file that follows them.

    In a series the names differ in one number alone, which mostly rises in equal steps.
    """
    pieces = [re.split(r"([0-9]{1,18})", str(source.path)) for source in sources]
    if len(pieces) < 3 or len({len(parts) for parts in pieces}) > 1:
        return {}
    varying = [column for column in zip(*pieces, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not all(part.isascii() and part.isdigit() for part in varying[0]):
        return {}
    numbers = [int(part) for part in varying[0]]
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    step = min(steps)
    if step <= 0 or 2 * steps.count(step) < len(steps) or any(other % step for other in steps):
        return {}
    return {
        place: range(earlier + step, later, step)
        for place, (earlier, later) in enumerate(pairwise(numbers), 1)
        if later - earlier > step
    }


def _describe_gaps(gaps: dict[int, range]) -> str:
    spans = [str(gap[0]) if len(gap) == 1 else f"{gap[0]} to {gap[-1]}" for gap in gaps.values()]
    return ", ".join(spans[:8]) + (", …" if spans[8:] else "")


@dataclass(frozen=True)
class FileSet:
    """The files of the sample or of the flats: one series for each bin, or one with both."""

    low: Sequence[ImageFile] = ()
    high: Sequence[ImageFile] = ()
    both: Sequence[ImageFile] = ()
    flats: bool = False

    @property
    def sources(self) -> list[ImageFile]:
        return [*self.low, *self.high, *self.both]

    @property
    def name(self) -> str:
        return ", ".join(str(source.path) for source in (*self.both[:1], *self.low[:1], *self.high[:1]))


@dataclass
class Importer:
    raw: RawFormat
    dataset: str
    """For HDF5 files that name none themselves."""
    bin_order: BinOrder | None
    warnings: list[str] = field(default_factory=list)
    """What was left out or assumed so far."""

    def counts(self, *sets: FileSet) -> list[Iterator[StoredImage]]:
        """The frames (bin, row, column) of each set. Raises InputError before the first is returned.

        The files are read twice, so that a pixel masked in any image can be zero in all, like a dead one.
        """
        masked: NDArray[np.bool_] | None = None
        blanks = []
        for files in sets:
            is_blank = []
            for pair in self._pairs(files):
                for name, image in pair:
                    masked = np.zeros(image.shape, bool) if masked is None else masked
                    _check_size(name, image, masked.shape)
                    masked |= _masked_pixels(name, image)
                is_blank.append([_is_blank(image) for _, image in pair])
            blanks.append(self._blank_frames(files, is_blank))
        assert masked is not None
        if masked.any():
            self._warn(f"{np.count_nonzero(masked)} pixels are masked in the files, and count as dead")
        return [self._counted(files, blank, masked) for files, blank in zip(sets, blanks, strict=True)]

    def mean_attenuation(self, files: FileSet) -> NDArray[np.float32]:
        """The mean (bin, row, column) of images that are no counts."""
        total = np.zeros(1)
        is_blank = []
        for pair in self._pairs(files):
            is_blank.append([_is_blank(image) for _, image in pair])
            if not any(is_blank[-1]):
                total = total + np.stack([image for _, image in pair])
        count = len(is_blank) - len(self._blank_frames(files, is_blank))
        if count > 1:
            self._warn(f"{count} images of each bin were averaged")
        return (total / count).astype(np.float32)

    def _counted(self, files: FileSet, blank: set[int], masked: NDArray[np.bool_]) -> Iterator[StoredImage]:
        for number, pair in enumerate(self._pairs(files)):
            if number not in blank:
                frame = np.stack([image for _, image in pair])
                frame[:, masked] = 0
                yield frame

    def _blank_frames(self, files: FileSet, is_blank: list[list[bool]]) -> set[int]:
        """A writer that stopped early leaves images of zeros, which would dilute the mean."""
        blank = [number for number, bins in enumerate(is_blank) if any(bins)]
        if len(blank) == len(is_blank):
            raise InputError(
                f"{files.name}: every frame has an empty image; they may never have been written"
            )
        if blank:
            self._warn(
                f"{files.name}: {len(blank)} of {len(is_blank)} frames are empty or were never written, "
                f"and are left out (the first is frame {blank[0]}, counted from 0)"
            )
        return set(blank)

    def _pairs(self, files: FileSet) -> Iterator[tuple[Named, Named]]:
        """The low and the high bin's image of each frame."""
        firsts = self._images(files.both or files.low, files)
        seconds = firsts if files.both else self._images(files.high, files)
        is_swapped = bool(files.both) and self.bin_order == "high-first"
        for first, second in zip_longest(firsts, seconds):
            if first is None or second is None:
                raise InputError(f"{files.name}: the two bins do not have the same number of images")
            if first[1].shape != second[1].shape:
                sizes = " against ".join(describe_shape(image.shape) for _, image in (first, second))
                raise InputError(f"{files.name}: the bins differ in size, {sizes}")
            yield (second, first) if is_swapped else (first, second)

    def _images(self, sources: Sequence[ImageFile], files: FileSet) -> Iterator[Named]:
        """Each image in turn. Those in the detector's own order, 1024 × 402, are transposed."""
        gaps = find_gaps(sources)
        gap_text = f"{sources[0].path}: its series has a gap: no file has number {_describe_gaps(gaps)}"
        shape = None
        count = 0
        in_last_file = 0
        for place, source in enumerate(sources):
            if place in gaps:
                if files.both and (count % 2 or len(gaps[place]) * in_last_file % 2):
                    raise InputError(
                        f"{gap_text}, so the bins would be paired wrongly; "
                        "leave out the other bin of those frames"
                    )
                self._warn(gap_text)
            with self._open(source, files) as stacks:
                in_last_file = sum(stack.count for stack in stacks)
                count += in_last_file
                if count > MAX_IMAGES:
                    raise InputError(f"{source.path}: more than the limit of {MAX_IMAGES} images")
                for stack in stacks:
                    for stored in stack.images(two_colour=bool(files.both)):
                        image = stored.T if stored.shape == pixirad.RAW_SHAPE else stored
                        shape = shape or image.shape
                        _check_size(stack.name, image, shape)
                        yield stack.name, image

    @contextmanager
    def _open(self, source: ImageFile, files: FileSet) -> Iterator[list[Stack]]:
        path = source.path
        try:
            with path.open("rb") as file:
                mark = file.read(4)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        if mark not in _TIFF_MARKS and h5py.is_hdf5(path):
            dataset = source.dataset or self.dataset
            with open_images(path, dataset, flats=files.flats, two_colour=bool(files.both)) as stack:
                yield [stack]
        elif source.dataset:
            raise InputError(f"{path}: is no HDF5 file, so it has no dataset {source.dataset}")
        elif mark in _TIFF_MARKS:
            from px3ctl.storage.tiff import open_tiff

            with open_tiff(path) as stacks:
                yield stacks
        elif path.suffix.lower() in _NOT_RAW:
            raise InputError(f"{path}: is neither TIFF nor HDF5; it is empty, damaged or of another format")
        else:
            if files.both and self.bin_order is None:
                self._warn(
                    "raw files are taken to hold the low bin first, but the detector sends the high bin "
                    "first; the wrong order reverses the sign of KES, so state it with --bin-order"
                )
            yield [raw_stack(path, self.raw)]

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)


def _check_size(name: str, image: StoredImage, shape: tuple[int, ...]) -> None:
    if image.shape != shape:
        raise InputError(
            f"{name}: has images of {describe_shape(image.shape)} pixels, "
            f"but those before it have {describe_shape(shape)}"
        )


def _is_blank(image: StoredImage) -> bool:
    return not image.any() or (image.dtype.kind == "f" and bool(np.isnan(image).all()))


def _masked_pixels(name: str, image: StoredImage) -> NDArray[np.bool_] | bool:
    """Those marked as having no count: negative, not a number, or the largest 32-bit number."""
    if _is_blank(image) or (image.dtype.kind == "u" and image.dtype.itemsize <= 2):
        return False
    masked: NDArray[np.bool_] = ~((image >= 0) & (image < np.float64(2**32 - 1)))
    marks = np.unique(image[masked & np.isfinite(image)])
    if marks.size > _MASK_VALUES or (marks % 1).any() or masked.mean() > 0.5:
        raise InputError(
            f"{name}: has negative or missing values that are no mask, so it holds no counts; "
            "for attenuation images add --linear"
        )
    return masked
