"""Cone-beam reconstruction after Feldkamp, Davis and Kress (FDK), a slab of slices at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Cone, Orbit, Pixels, centred
from px3ctl.processing.ramp_filter import DEFAULT_FILTER, ramp_filtered
from px3ctl.reconstruction.back_projection import GROUP, LANES, MAX_MAGNIFICATION, REACH, TILE, back_project

Reader = Callable[[slice, slice], Pixels]
"""Gives the line integrals (view, row, column) of some views and rows."""

SLAB_BYTES = 420_000_000
_BATCH_VIEWS = 2 * GROUP
_JOBS_PER_THREAD = 4


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def slab_slices(cone: Cone) -> int:
    """The most slices to reconstruct at once."""
    vectors = SLAB_BYTES // (4 * cone.columns**2 * LANES)
    return min(max(vectors, 1) * LANES, 128)


def rows_needed(cone: Cone, first_z: float, slices: int) -> range:
    """The rows that these slices are seen in. It may reach past the detector."""
    sway = cone.radius * abs(math.sin(math.radians(cone.axis_tilt_deg)))
    upright = math.cos(math.radians(cone.axis_tilt_deg))
    heights = np.array([first_z * upright - sway, (first_z + slices - 1) * upright + sway])
    scales = cone.source / (cone.source + np.array([-cone.radius, cone.radius]))
    rows = np.outer(heights, scales) + (cone.rows - 1) / 2
    return range(math.floor(rows.min()) - 1, math.ceil(rows.max()) + 2)


def on_detector(cone: Cone, rows: range) -> slice:
    """Those of the rows that exist; at least the nearest one."""
    first = min(max(rows.start, 0), cone.rows - 1)
    return slice(first, max(min(rows.stop, cone.rows), first + 1))


class Fdk:
    """Reconstructs line integrals into their quantity per cm.

    Rows beyond the detector repeat its first or last one. Voxels outside the field of view are zero.

    Raises:
        InputError: The axis lies off the detector, or the fan is too wide.
    """

    def __init__(self, cone: Cone, orbit: Orbit, window: str = DEFAULT_FILTER, threads: int = 0) -> None:
        if cone.radius < 1:
            raise InputError("the rotation axis lies at or beyond the edge of the detector")
        if cone.source / (cone.source - cone.radius) > MAX_MAGNIFICATION:
            raise InputError("geometry: the fan is wider than 56°, which px3ctl cannot reconstruct")
        self.cone = cone
        self.orbit = orbit
        self._window = window
        self._threads = threads or cores()
        self._jobs = np.array_split(_tiles(cone), _JOBS_PER_THREAD * self._threads)

    def slab(
        self, read: Reader, first_z: float, slices: int, on_work: Callable[[int], None] | None = None
    ) -> Iterator[Pixels]:
        """The slices (y, x) from the height `first_z` on. `on_work` is told each batch's views × slices."""
        cone = self.cone
        depth = -(-slices // LANES) * LANES
        volume = np.zeros((cone.columns, cone.columns, depth), np.float32)
        rows = rows_needed(cone, first_z, slices)
        frame = self._frame(first_z, rows)
        with ThreadPoolExecutor(self._threads) as pool:
            for first in range(0, len(self.orbit), _BATCH_VIEWS):
                batch = slice(first, first + _BATCH_VIEWS)
                views = self._filtered(read(batch, on_detector(cone, rows)), batch, rows, pool)
                angles = self.orbit.angles_rad[batch]
                turn = np.array([np.cos(angles), np.sin(angles)], np.float32)
                jobs = [pool.submit(back_project, volume, views, t, turn, frame) for t in self._jobs]
                for job in jobs:
                    job.result()
                if on_work is not None:
                    on_work(len(views) * slices)
        for first in range(0, slices, LANES):
            yield from _as_slices(volume[:, :, first : min(first + LANES, slices)])

    def volume(self, projections: Pixels) -> Pixels:
        """All of it at once, (z, y, x), from projections (view, row, column) in memory."""
        cone = self.cone
        result = np.empty((cone.rows, cone.columns, cone.columns), np.float32)
        depth = slab_slices(cone)
        for first in range(0, cone.rows, depth):
            count = min(depth, cone.rows - first)
            slices = self.slab(lambda views, rows: projections[views, rows], cone.v[first], count)
            for index, image in enumerate(slices, first):
                result[index] = image
        return result

    def _frame(self, first_z: float, rows: range) -> Pixels:
        cone = self.cone
        tilt_rad = math.radians(cone.axis_tilt_deg)
        axis = cone.axis_offset, math.cos(tilt_rad), math.sin(tilt_rad)
        centre = (cone.columns - 1) / 2, (cone.rows - 1) / 2 - rows.start
        return np.array([cone.source, cone.radius, *axis, first_z, *centre], np.float32)

    def _filtered(self, lines: Pixels, batch: slice, rows: range, pool: ThreadPoolExecutor) -> Pixels:
        """Weighted and filtered, as (view, column, row) over `rows` and the kernel's reach beyond."""
        cone = self.cone
        present = on_detector(cone, rows)
        obliquity = _obliquity(cone, cone.v[present])
        weights = (self.orbit.weights(batch, cone.fan_rad) * 10 / cone.voxel_mm).astype(np.float32)
        wanted = np.arange(rows.start, rows.stop + REACH)
        taken = np.clip(wanted, present.start, present.stop - 1) - present.start
        views = np.empty((len(lines), cone.columns, wanted.size), np.float32)

        def prepare(index: int) -> None:
            filtered = ramp_filtered(lines[index] * obliquity * weights[index], self._window)
            views[index] = filtered[taken].T

        list(pool.map(prepare, range(len(lines))))
        return views


def central_slice(sinogram: ArrayLike, angles_deg: ArrayLike, cone: Cone, window: str = "hann") -> Pixels:
    """The slice in the plane of the source, as for a scan that is still under way.

    Args:
        sinogram: −ln(transmission) of the central rows, shape (view, column). Gaps (NaN) are interpolated.
        angles_deg: Of each view. With less than half a turn the slice is smeared, but at its right scale
            as far as it goes.
        cone: The geometry of the sinogram's columns, such as `Cone.of(config, binning)`, with the axis's
            offset if it is known. Its rows and tilt are not used.
        window: One of `filters.WINDOWS`.

    Returns:
        Attenuation in 1/cm, shape (y, x), with as many voxels a side as there are columns.

    Raises:
        InputError: The sinogram does not match the angles and the geometry.
    """
    lines = np.array(sinogram, np.float32)
    angles = np.asarray(angles_deg, float)
    if not angles.size or lines.shape != (angles.size, cone.columns):
        raise InputError(f"a sinogram of {lines.shape} is not {angles.size} views of {cone.columns} columns")
    for line in lines:
        good = np.isfinite(line)
        line[~good] = np.interp(cone.u[~good], cone.u[good], line[good]) if good.any() else 0
    fan = Cone(
        rows=1,
        columns=cone.columns,
        voxel_mm=cone.voxel_mm,
        source_mm=cone.source_mm,
        axis_offset=cone.axis_offset,
    )
    return np.asarray(Fdk(fan, Orbit(angles), window).volume(lines[:, None])[0])


def _obliquity(cone: Cone, v: Floats) -> Pixels:
    """The cosine of each ray, corrected for an axis that lies off the central one."""
    slant = cone.source + cone.u * cone.axis_offset / cone.source
    return np.asarray(slant / np.sqrt(cone.source**2 + cone.u**2 + v[:, None] ** 2), np.float32)


def _tiles(cone: Cone) -> NDArray[np.int64]:
    """The corners (y, x) of the tiles that touch the field of view, so that threads get equal work."""
    starts = np.arange(0, cone.columns, TILE)
    middles = centred(cone.columns)[starts] + TILE / 2
    inside = np.hypot(middles, middles[:, None]) <= cone.radius + TILE
    return np.ascontiguousarray(starts[np.argwhere(inside)], np.int64)


def _as_slices(block: Pixels) -> Pixels:
    """(y, x, z) as (z, y, x), a line at a time so that it stays in the cache."""
    slices = np.empty((block.shape[2], *block.shape[:2]), np.float32)
    for y, line in enumerate(block):
        slices[:, y] = line.T
    return slices
