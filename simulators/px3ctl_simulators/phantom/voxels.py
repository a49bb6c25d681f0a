"""A user's labelled volume. Its rays are traced voxel by voxel, in compiled code."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numba
import numpy as np
import tifffile
from numpy.typing import NDArray

from px3ctl.config.sample import LabelledVolume
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl_simulators.phantom.rays import Lengths, Pose, Rays
from px3ctl_simulators.phantom.solids import EMPTY, Labels, Solid

_MAX_VOXELS = 2**30


class Voxels(Solid):
    """Centred on the sample's origin. The file's first page is the top, and its rows run along y."""

    def __init__(self, volume: LabelledVolume, layer_by_label: dict[int, int]) -> None:
        self._voxel_mm = volume.voxel_um / 1000
        self._layers = _as_layers(_read(Path(volume.file)), layer_by_label, volume.file)

    @property
    def diameter_mm(self) -> float:
        """Of the narrowest upright cylinder around the origin that holds all matter."""
        _, height, width = self._layers.shape
        rows, columns = np.nonzero((self._layers != EMPTY).any(axis=0))
        y = np.abs(rows - (height - 1) / 2) + 0.5
        x = np.abs(columns - (width - 1) / 2) + 0.5
        return float(2 * self._voxel_mm * np.hypot(x, y).max())

    def add_paths(self, paths: Lengths, rays: Rays, pose: Pose) -> None:
        source = rays.source @ pose.turn - pose.shift
        corner = -np.array(self._layers.shape[::-1]) / 2
        _trace(
            paths,
            self._layers,
            source / self._voxel_mm - corner,
            pose.turn,
            np.broadcast_to(rays.slope_x, rays.shape).copy(),
            rays.slope_z,
            rays.secant * self._voxel_mm,
        )

    def paint(self, labels: Labels, x: Floats, y: Floats, z: float) -> None:
        page, rows, columns = (
            np.floor(position / self._voxel_mm + size / 2).astype(np.intp)
            for position, size in zip((np.array([z]), y, x), self._layers.shape, strict=True)
        )
        if not 0 <= page[0] < len(self._layers):
            return
        framed = np.pad(self._layers[page[0]], 1, constant_values=EMPTY)
        found = framed.take(rows + 1, axis=0, mode="clip").take(columns + 1, axis=1, mode="clip")
        np.copyto(labels, found, where=found != EMPTY)


def _read(path: Path) -> NDArray[Any]:
    origin = f"sample.shape.file: {path}"
    try:
        with tifffile.TiffFile(path) as file:
            series = file.series[0]
            if file.pages.first.photometric == tifffile.PHOTOMETRIC.RGB:
                raise InputError(f"{origin}: is a colour image; a labelled volume has one number a voxel")
            if series.size > _MAX_VOXELS:
                raise InputError(f"{origin}: has more than the limit of {_MAX_VOXELS} voxels; bin it")
            # Some programs write each page as a series of its own.
            voxels = file.asarray(key=range(len(file.pages))) if len(file.series) > 1 else series.asarray()
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{origin}: cannot be read: {error.strerror or error}") from None
    except Exception as error:  # each decoder has errors of its own
        raise InputError(f"{origin}: is not a readable TIFF stack: {error}") from None
    if voxels.ndim != 3:
        raise InputError(f"{origin}: has the shape {voxels.shape}, but a labelled volume is (z, y, x)")
    return voxels


def _as_layers(voxels: NDArray[Any], layer_by_label: dict[int, int], origin: str) -> Labels:
    layers = np.full(voxels.shape, EMPTY, np.int8)
    for label, layer in layer_by_label.items():
        layers[voxels == label] = layer
    unknown = voxels[(layers == EMPTY) & (voxels != 0)]
    if unknown.size:
        known = ", ".join(map(str, sorted(layer_by_label)))
        raise InputError(
            f"sample.shape.labels: {origin} holds the value {unknown[0]}, but the materials are {known} "
            "and 0 is empty"
        )
    if (layers == EMPTY).all():
        raise InputError(f"sample.shape.file: {origin}: every voxel is empty")
    return layers


@numba.njit(cache=True, nogil=True)
def _trace(
    paths: Lengths,
    layers: Labels,
    source: Floats,
    turn: Floats,
    slope_x: Floats,
    slope_z: Floats,
    mm_per_step: Floats,
) -> None:
    """Amanatides and Woo's traversal. Lengths are in voxels, from the volume's corner, in the order xyz."""
    size = np.array([layers.shape[2], layers.shape[1], layers.shape[0]])
    direction = np.empty(3)
    crossing = np.empty(3)
    voxel = np.empty(3, np.intp)
    for row in range(slope_z.shape[0]):
        for column in range(slope_z.shape[1]):
            direction[0] = slope_x[row, column] * turn[0, 0] + turn[1, 0]
            direction[1] = slope_x[row, column] * turn[0, 1] + turn[1, 1]
            direction[2] = slope_z[row, column]
            start = 0.0
            stop = math.inf
            for axis in range(3):
                if abs(direction[axis]) < 1e-12:
                    direction[axis] = 1e-12
                near = -source[axis] / direction[axis]
                far = (size[axis] - source[axis]) / direction[axis]
                start = max(start, min(near, far))
                stop = min(stop, max(near, far))
            if start >= stop:
                continue
            for axis in range(3):
                entry = math.floor(source[axis] + direction[axis] * start)
                voxel[axis] = min(max(entry, 0), size[axis] - 1)
                crossing[axis] = (voxel[axis] + (direction[axis] > 0) - source[axis]) / direction[axis]
            while True:
                axis = 0 if crossing[0] < crossing[1] else 1
                if crossing[2] < crossing[axis]:
                    axis = 2
                layer = layers[voxel[2], voxel[1], voxel[0]]
                if layer != EMPTY:
                    paths[layer, row, column] += (crossing[axis] - start) * mm_per_step[row, column]
                start = crossing[axis]
                crossing[axis] += 1 / abs(direction[axis])
                voxel[axis] += 1 if direction[axis] > 0 else -1
                if not 0 <= voxel[axis] < size[axis]:
                    break
