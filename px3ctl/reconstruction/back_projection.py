"""The compiled back-projection.

A column of voxels along z meets two neighbouring detector columns at evenly spaced rows. Written as a plain
loop, that is four scattered reads a voxel. Here a vector of voxels reads its rows in one piece and picks them
apart inside the registers, which the compiler does not find by itself.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from px3ctl.processing.geometry import Pixels
from px3ctl.processing.kernels import compiled

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
"""Voxels in a vector."""
REACH = 2 * LANES
"""Rows that a vector reads."""
MAX_MAGNIFICATION = 1.9
"""Of a voxel, relative to the axis. Beyond it a vector would need more rows than it reads."""
TILE = 8
"""Voxels along the side of a square whose share of the views stays in the cache."""
GROUP = 32
"""Views that are added to a tile together."""

_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_FAST = ("contract",)


class _Vectors:
    """Writes portable vector instructions."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def spread(self, value: Any) -> Any:
        first = self.builder.insert_element(_FLOATS(ir.Undefined), value, _INT(0))
        return self.builder.shuffle_vector(first, first, _INTS([0] * LANES))

    def at(self, data: Any, *offsets: Any) -> Any:
        for offset in offsets:
            data = self.builder.gep(data, [offset])
        return self.builder.bitcast(data, _FLOATS.as_pointer())

    def load(self, data: Any, *offsets: Any) -> Any:
        return self.builder.load(self.at(data, *offsets), align=4)

    def multiply_add(self, first: Any, second: Any, addend: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(first, second, flags=_FAST), addend, flags=_FAST)

    def mix(self, start: Any, end: Any, share: Any) -> Any:
        return self.multiply_add(self.builder.fsub(end, start), share, start)

    def pick(self, halves: list[Any], indices: Any) -> Any:
        """From two vectors that lie end to end."""
        builder = self.builder
        within = builder.and_(indices, _INTS([LANES - 1] * LANES))
        picked = []
        for half in halves:
            result = _FLOATS(ir.Undefined)
            for lane in map(_INT, range(LANES)):
                value = builder.extract_element(half, builder.extract_element(within, lane))
                result = builder.insert_element(result, value, lane)
            picked.append(result)
        return builder.select(builder.icmp_signed("<", indices, _INTS([LANES] * LANES)), *picked)


@intrinsic
def _add_vector(
    _: Any,
    voxels: Any,
    z: Any,
    views: Any,
    start: Any,
    rows: Any,
    across: Any,
    row: Any,
    step: Any,
    gain: Any,
    lean: Any,
) -> Any:
    """For each lane: voxels[z + lane] += gain × the views, `across` a column and `row + lane × step` rows on
    from the flat index `start`. `across` is that of the middle lane, and grows by `lean` with each row.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(builder)
        voxels, z, views, start, rows, *scalars = values
        across, row, step, gain, lean = map(vectors.spread, scalars)
        target = context.make_array(signature.args[0])(context, builder, voxels).data
        source = context.make_array(signature.args[2])(context, builder, views).data
        halves = []
        for half in (0, LANES):
            from_middle = _FLOATS([half + lane - LANES / 2 for lane in range(LANES)])
            left = vectors.load(source, start, _INT(half))
            right = vectors.load(source, start, _INT(half), rows)
            halves.append(vectors.mix(left, right, vectors.multiply_add(from_middle, lean, across)))
        position = vectors.multiply_add(_FLOATS([float(lane) for lane in range(LANES)]), step, row)
        above = builder.fptosi(position, _INTS)
        below = builder.add(above, _INTS([1] * LANES))
        down = builder.fsub(position, builder.sitofp(above, _FLOATS))
        value = vectors.mix(vectors.pick(halves, above), vectors.pick(halves, below), down)
        builder.store(vectors.multiply_add(value, gain, vectors.load(target, z)), vectors.at(target, z), 4)

    return numba.void(voxels, numba.intp, views, numba.intp, numba.intp, *[numba.float32] * 5), generate


@compiled(fastmath=True)
def back_project(
    volume: Pixels,
    views: Pixels,
    tiles: NDArray[np.int64],
    turn: Pixels,
    frame: Pixels,
) -> None:
    """Add filtered views to some tiles of a volume. Every index is kept within the arrays.

    Args:
        volume: Shape (y, x, z), with z a multiple of LANES.
        views: Shape (view, column, row), with at least REACH rows and two columns.
        tiles: The first y and x of each.
        turn: The cosine and the sine of each view's angle, shape (2, view).
        frame: The source's distance, the radius to fill, the axis's offset, the cosine and sine of its tilt,
            the first slice's z, and the column and row of the detector's centre in `views`.
    """
    source, radius, offset, upright, lean, first_z, centre_column, centre_row = frame
    size = volume.shape[0]
    vectors = volume.shape[2] // LANES
    count, columns, rows = views.shape
    middle = np.float32((size - 1) / 2)
    last_column = np.float32(columns - 1.001)
    last_row = np.float32(rows - REACH)
    sideways = np.empty(GROUP, np.float32)
    scale = np.empty(GROUP, np.float32)
    start = np.empty((vectors, GROUP), np.int32)
    across = np.empty((vectors, GROUP), np.float32)
    down = np.empty((vectors, GROUP), np.float32)
    for tile in range(len(tiles)):
        for first in range(0, count, GROUP):
            cos = turn[0, first:]
            sin = turn[1, first:]
            members = min(GROUP, count - first)
            for j in range(tiles[tile, 0], min(tiles[tile, 0] + TILE, size)):
                for i in range(tiles[tile, 1], min(tiles[tile, 1] + TILE, size)):
                    x = np.float32(i) - middle
                    y = np.float32(j) - middle
                    if x * x + y * y > radius * radius:
                        continue
                    # Where each vector falls is worked out for the whole group, which vectorises too.
                    for view in range(members):
                        sideways[view] = x * cos[view] - y * sin[view]
                        scale[view] = source / (source + x * sin[view] + y * cos[view])
                    for vector in range(vectors):
                        z = first_z + np.float32(vector * LANES)
                        # A tilted axis crosses the columns so slowly that a vector keeps to two of them.
                        axis = offset + (z + np.float32((LANES - 1) / 2)) * lean
                        for view in range(members):
                            column = (axis + sideways[view] * upright) * scale[view] + centre_column
                            column = min(max(column, np.float32(0)), last_column)
                            row = (z * upright - sideways[view] * lean) * scale[view] + centre_row
                            row = min(max(row, np.float32(0)), last_row)
                            start[vector, view] = np.int32(column) * np.int32(rows) + np.int32(row)
                            across[vector, view] = column - np.float32(np.int32(column))
                            down[vector, view] = row - np.float32(np.int32(row))
                    voxel = (j * size + i) * vectors * LANES
                    for view in range(members):
                        plane = (first + view) * columns * rows
                        step = scale[view] * upright
                        gain = scale[view] * scale[view]
                        for vector in range(vectors):
                            _add_vector(  # type: ignore[call-arg]
                                volume,
                                voxel + vector * LANES,
                                views,
                                plane + start[vector, view],
                                rows,
                                across[vector, view],
                                down[vector, view],
                                step,
                                gain,
                                lean,
                            )
