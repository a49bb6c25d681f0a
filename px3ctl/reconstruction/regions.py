"""Regions of a volume, given or found, and the mean of each map in them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from px3ctl.config.region import volume_region
from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Pixels
from px3ctl.storage.volume import ATTENUATION

Flags = NDArray[np.bool_]
Labels = NDArray[np.int32]

_OVERVIEW_COLUMNS = 256
_BLUR = 0.7, 1.2, 1.2  # voxels of the overview
_WIDTHS = 1, 2, 4  # times that blur
_SIGMAS = 5.0
_CLEAR_SIGMAS = 8.0
_FAINTEST_MG_ML = 3.0
_MAX_LISTED = 6  # more features of one element are pooled
_DIFFERENT = 0.25  # of the bulk's attenuation
_FEWEST_VOXELS = 8
_NOISE_VOXELS = 1_000_000  # are enough to tell the noise
_GROUP = 3  # slices; neighbours share detector rows, and so their noise


@dataclass(frozen=True, kw_only=True)
class Zone:
    """Some voxels of a volume: `flags` from the corner `start` on, each flag standing for `scale` voxels."""

    name: str
    flags: Flags
    start: tuple[int, int, int]
    scale: tuple[int, int, int] = (1, 1, 1)
    element: str | None = None
    """What it was found to be rich in."""

    @property
    def centre(self) -> list[float]:
        """(z, y, x), in voxels."""
        middle = np.array(ndimage.center_of_mass(self.flags))
        return list((self.start + (middle + 0.5) * self.scale - 0.5).tolist())

    @property
    def inner_voxel(self) -> list[int]:
        """(z, y, x) of the voxel nearest the centre, which need not itself be inside."""
        places = self.start + (np.argwhere(self.flags) + 0.5) * self.scale
        return list(places[((places - self.centre) ** 2).sum(axis=1).argmin()].astype(int).tolist())

    def in_slice(self, z: int, size: int) -> NDArray[np.intp]:
        """Flat indices into a slice that is `size` voxels wide."""
        layer = (z - self.start[0]) // self.scale[0]
        if not 0 <= layer < len(self.flags):
            return np.empty(0, np.intp)
        y, x = np.nonzero(self.flags[layer].repeat(self.scale[1], axis=0).repeat(self.scale[2], axis=1))
        return np.asarray((y + self.start[1]) * size + x + self.start[2])


def given_zone(name: str, text: str, shape: tuple[int, int, int]) -> Zone:
    """From a region's text, such as x=60,y=80,r=10,z=2:9, in voxels of the written volume (z, y, x)."""
    region, slices = volume_region(text, shape, f"regions.{name}")
    inside = region.inside()
    flags = np.broadcast_to(inside, (len(slices), *inside.shape))
    return Zone(name=name, flags=flags, start=(slices.start, region.rows[0], region.columns[0]))


def fullest_slice(zones: Sequence[Zone], slices: int) -> int:
    """The one that shows most of every element; among equals, the one nearest the middle."""
    areas: dict[str, Floats] = {}
    for zone in zones:
        if zone.element is not None:
            own = zone.flags.sum(axis=(1, 2)).repeat(zone.scale[0])
            areas.setdefault(zone.element, np.zeros(slices))[zone.start[0] :][: own.size] += own
    shown = sum((np.sqrt(area / area.max()) for area in areas.values()), np.zeros(slices))
    return int(np.argmax(shown - 0.2 * np.abs(np.arange(slices) - slices // 2) / slices))


class Overview:
    """Each map binned to a size that fits in memory, and averaged over a series."""

    def __init__(self, names: Sequence[str], shape: tuple[int, int, int], times: int) -> None:
        factor = -(-shape[2] // _OVERVIEW_COLUMNS)
        self.scale = min(factor, shape[0]), factor, factor
        size = tuple(whole // step for whole, step in zip(shape, self.scale, strict=True))
        self.maps = {name: np.zeros(size, np.float32) for name in names}
        self._weight = 1 / (math.prod(self.scale) * times)

    def add(self, name: str, z: int, image: Pixels) -> None:
        volume = self.maps[name]
        layer = z // self.scale[0]
        if layer < len(volume):
            size = volume.shape[1]
            factor = self.scale[1]
            lines = image[: size * factor].reshape(size, factor, -1).sum(axis=1)
            for phase in range(factor):
                volume[layer] += self._weight * lines[:, phase : size * factor : factor]

    def zones(self, elements: Sequence[str]) -> list[Zone]:
        """What is rich in each element; then the sample's bulk, and what is denser or lighter than that."""
        attenuation = _blurred(self.maps[ATTENUATION], 1)
        sample = _sample(attenuation)
        if not sample.any():
            return []
        zones: list[Zone] = []
        rest = sample.copy()
        box = _bounds(sample, 2 * max(_WIDTHS))
        for element in elements:
            cores = np.zeros(sample.shape, np.int32)
            cores[box], extent = _features(self.maps[element][box], sample[box])
            zones += self._listed(f"rich in {element}", cores, element)
            rest[box] &= ~extent
        ratio = attenuation / np.median(attenuation[rest]) if rest.any() else attenuation
        if (bulk := _eroded(rest & (np.abs(ratio - 1) <= _DIFFERENT), 3)).sum() >= _FEWEST_VOXELS:
            zones.append(self._zone("bulk", bulk))
        for name, flags in (("denser", ratio > 1 + _DIFFERENT), ("lighter", ratio < 1 - _DIFFERENT)):
            zones += self._listed(f"{name} than the bulk", ndimage.label(_eroded(rest & flags, 3))[0])
        return zones

    def _listed(self, name: str, labels: Labels, element: str | None = None) -> Iterator[Zone]:
        """The largest first; pooled if they are many."""
        sizes = np.bincount(labels[labels > 0], minlength=1)[1:]
        found = (np.argsort(-sizes, kind="stable") + 1)[: np.count_nonzero(sizes >= _FEWEST_VOXELS)]
        if found.size > _MAX_LISTED:
            yield self._zone(f"{name}, {found.size} features", np.isin(labels, found), element)
            return
        for number, label in enumerate(found, 1):
            yield self._zone(name + f", {number}" * (found.size > 1), labels == label, element)

    def _zone(self, name: str, flags: Flags, element: str | None = None) -> Zone:
        box = _bounds(flags)
        z, y, x = (side.start * step for side, step in zip(box, self.scale, strict=True))
        return Zone(name=name, flags=flags[box].copy(), start=(z, y, x), scale=self.scale, element=element)


def measure(zones: Sequence[Zone], slices: Iterator[Mapping[str, Pixels]]) -> list[dict[str, Any]]:
    """For each zone: its voxels, and by map their mean, its standard error and their deviation."""
    sums: list[list[Floats]] = [[] for _ in zones]
    names: list[str] = []
    for z, images in enumerate(slices):
        names = list(images)
        for zone, by_slice in zip(zones, sums, strict=True):
            if (voxels := zone.in_slice(z, len(images[names[0]]))).size:
                values = np.array([image.take(voxels) for image in images.values()], float)
                by_slice.append(
                    np.array([np.full(len(names), voxels.size), values.sum(1), (values**2).sum(1)])
                )
    return [_statistics(np.array(by_slice), names) for by_slice in sums]


def _statistics(by_slice: Floats, names: list[str]) -> dict[str, Any]:
    count, total, squares = by_slice.sum(axis=0)
    mean = total / count
    deviation = np.sqrt(np.maximum(squares / count - mean**2, 0))
    # Neighbours' noise cancels within a slice, so the error comes from the scatter of slices where it can.
    error = deviation / np.sqrt(count)
    groups = np.add.reduceat(by_slice, np.arange(0, len(by_slice), _GROUP))
    if len(groups) >= 4:
        misses = groups[:, 1] - groups[:, 0] * mean
        error = np.sqrt((misses**2).sum(axis=0) * len(groups) / (len(groups) - 1)) / count
    figures = {"mean": mean, "error": error, "deviation": deviation}
    by_map = {key: dict(zip(names, values.tolist(), strict=True)) for key, values in figures.items()}
    return {"voxels": int(count[0]), **by_map}


def _features(concentration: Pixels, sample: Flags) -> tuple[Labels, Flags]:
    """The labelled cores of what is rich in an element, and the whole extent of it.

    An outline that noise has a say in favours high voxels, and so overstates the mean. Faint features are
    therefore left for a wider blur, at which they stand well clear of it.
    """
    cores = np.zeros(sample.shape, np.int32)
    extent = np.zeros_like(sample)
    count = 0
    for width in _WIDTHS:
        smooth = _blurred(concentration * _eroded(~extent, 2), width)
        noise = _noise(smooth, sample, width)
        lowest = max(_CLEAR_SIGMAS * noise, _FAINTEST_MG_ML)
        if not (smooth >= lowest).any():
            continue
        labels, _ = ndimage.label(sample & (smooth > lowest / 2))
        for label, tight in enumerate(ndimage.find_objects(labels), 1):
            box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in tight)
            own = labels[box] == label
            if (height := np.percentile(smooth[box][own], 75)) < lowest:
                continue
            own &= (smooth[box] > height / 2) & ~extent[box]
            extent[box] |= own
            trials = (_eroded(own, depth) for depth in ((2, 1) if width == 1 else (2 * width,)))
            if (core := next((core for core in trials if core.sum() >= _FEWEST_VOXELS), None)) is not None:
                count += 1
                cores[box][core] = count
    return cores, extent


def _sample(attenuation: Pixels) -> Flags:
    """With its pores."""
    in_view = attenuation != 0
    lit = attenuation > max(
        _SIGMAS * _noise(attenuation, in_view), 0.03 * float(np.percentile(attenuation, 99))
    )
    if not lit.any():
        return np.asarray(lit)
    solid = lit & (attenuation > 0.4 * np.median(attenuation[lit]))
    # What is not joined to the rim of its slice is a pore.
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[1] = ndimage.generate_binary_structure(2, 1)
    labels, _ = ndimage.label(np.pad(~solid, ((0, 0), (1, 1), (1, 1)), constant_values=True), in_plane)
    return np.asarray(labels[:, 1:-1, 1:-1] != labels[:, :1, :1])


def _noise(smooth: Pixels, where: Flags, width: int = 1) -> float:
    """From differences further apart than the blur; their median ignores the edges among them."""
    lag = 4 * width
    stride = smooth.size // _NOISE_VOXELS + 1
    lines, inside = smooth[:, ::stride], where[:, ::stride]
    differences = (lines[..., lag:] - lines[..., :-lag])[inside[..., lag:] & inside[..., :-lag]]
    return 1.05 * float(np.median(np.abs(differences))) if differences.size else 0.0


def _eroded(flags: Flags, depth: int) -> Flags:
    """The top and the bottom of the volume are no edges of what reaches them."""
    # Shifted copies are ten times as fast as SciPy's erosion.
    for _ in range(depth):
        kept = flags.copy()
        for axis in range(3):
            target, source = np.moveaxis(kept, axis, 0), np.moveaxis(flags, axis, 0)
            target[1:] &= source[:-1]
            target[:-1] &= source[1:]
        flags = kept
    return flags


def _bounds(flags: Flags, margin: int = 0) -> tuple[slice, ...]:
    used = (np.flatnonzero(flags.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(int(places[0]) - margin, 0), int(places[-1]) + 1 + margin) for places in used)


def _blurred(volume: Pixels, width: int) -> Pixels:
    """By a Gaussian, as products of matrices, which are several times as fast as a convolution."""
    z, y, x = (
        ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma * width, axis=0)
        for size, sigma in zip(volume.shape, _BLUR, strict=True)
    )
    return np.asarray(np.tensordot(z, y @ volume @ x.T, 1))
