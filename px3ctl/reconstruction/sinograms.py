"""One turn's line integrals, kept on disk so that memory does not grow with the number of views."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from px3ctl.processing.geometry import Cone, Orbit, Pixels
from px3ctl.reconstruction import centre_of_rotation, rings
from px3ctl.reconstruction.fdk import Reader
from px3ctl.reconstruction.projections import Projection

_EDGE_COLUMNS = 4
_VARIANCE_VIEWS = 60
_PREVIEW_VIEWS = 720


class Sinograms:
    """Takes a turn's projections one by one, and gives back any rows of any views.

    Args:
        scratch: A file to overwrite.
        maps: How many there are.
        guide: The map that shows the sample's shape: the attenuation.
        cone: The whole detector.
        rows: Those of its rows that are prepared.
        orbit: The views that will be added, in order.
    """

    def __init__(
        self, scratch: IO[bytes], maps: int, guide: int, cone: Cone, rows: slice, orbit: Orbit
    ) -> None:
        self._scratch = scratch
        self._guide = guide
        self._cone = cone
        self.rows = rows
        self._orbit = orbit
        self._shape = maps, rows.stop - rows.start, cone.columns
        self._mean = np.zeros(self._shape)
        self._errors = np.zeros(self._shape, np.float32)
        self._added = 0
        self.variances: dict[int, Pixels] = {}
        """The `Projection.variances` of some evenly spaced views."""
        self.edges = np.zeros((len(orbit), 2))
        """The attenuation at the first and the last columns of each view."""
        self.drifts = np.zeros(len(orbit))
        self.filled: list[NDArray[np.uint16]] = []
        """Each view's `Projection.filled`."""

    def add(self, projection: Projection) -> None:
        images = projection.images
        self._scratch.seek(self._added * images.nbytes)
        self._scratch.write(images.data)
        self._mean += images * np.float32(self._orbit.share_rad[self._added] / self._orbit.span_rad)
        guide = images[self._guide]
        self.edges[self._added] = guide[:, :_EDGE_COLUMNS].mean(), guide[:, -_EDGE_COLUMNS:].mean()
        if self._added % max(len(self._orbit) // _VARIANCE_VIEWS, 1) == 0:
            self.variances[self._added] = projection.variances
        self.drifts[self._added] = projection.drift
        self.filled.append(projection.filled)
        self._added += 1

    @property
    def peak(self) -> float:
        """The mean attenuation through the thickest part."""
        return float(self._mean[self._guide].mean(axis=0).max())

    def suppress_rings(self, method: str, seam: list[int]) -> None:
        if method == "pixels":
            self._errors = np.array(
                [rings.pixel_errors(mean, seam) for mean in self._mean.astype(np.float32)]
            )
        elif method == "stripes":
            for which, row in np.ndindex(self._shape[:2]):
                sinogram = self._read(which, range(self._added), row, 1)[:, 0]
                for view, line in enumerate(np.ascontiguousarray(rings.without_stripes(sinogram))):
                    self._scratch.seek(self._offset(view, which, row))
                    self._scratch.write(line.data)

    def find_axis(self) -> centre_of_rotation.Axis | None:
        """Its offset is that in the detector's middle row, as far as the prepared rows show the tilt."""
        orbit = self._orbit
        cone = replace(self._cone, rows=self._shape[1])
        if orbit.is_closed:
            found = centre_of_rotation.from_mean_projection(self._mean[self._guide].astype(np.float32), cone)
        else:
            views = centre_of_rotation.opposed_views(orbit, cone)
            images = (self._read(self._guide, range(view, view + 1), 0, cone.rows)[0] for view in views)
            bands = np.array([centre_of_rotation.band_means(image, cone) for image in images])
            found = centre_of_rotation.from_opposite_rays(bands, orbit.along_rad[views], orbit, cone)
        if found is None:
            return None
        height = float(self._cone.v[self.rows].mean())
        return replace(found, offset=found.offset - height * math.tan(math.radians(found.tilt_deg)))

    def reader(self, which: int) -> Reader:
        """Of one map, without its rings. Rows that were not prepared repeat the nearest one that was."""

        def read(views: slice, rows: slice) -> Pixels:
            wanted = np.clip(np.arange(rows.start, rows.stop) - self.rows.start, 0, self._shape[1] - 1)
            first = int(wanted[0])
            count = int(wanted[-1]) - first + 1
            lines = self._read(which, range(self._added)[views], first, count)
            lines -= self._errors[which, first : first + count]
            return lines if count == wanted.size else lines[:, wanted - first]

        return read

    def preview(self, which: int) -> Pixels:
        """The sinogram of the middle row that was prepared, thinned out if it is long."""
        views = range(0, self._added, -(-self._added // _PREVIEW_VIEWS))
        return self._read(which, views, self._shape[1] // 2, 1)[:, 0]

    def _offset(self, view: int, which: int, row: int) -> int:
        maps, rows, columns = self._shape
        return int(4 * columns * ((view * maps + which) * rows + row))

    def _read(self, which: int, views: range, first: int, count: int) -> Pixels:
        lines = np.empty((len(views), count, self._cone.columns), np.float32)
        for view, image in zip(views, lines, strict=True):
            self._scratch.seek(self._offset(view, which, first))
            self._scratch.readinto(image.data)  # type: ignore[attr-defined]
        return lines
