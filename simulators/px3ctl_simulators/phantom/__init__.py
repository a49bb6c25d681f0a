"""The sample in three dimensions, and the paths of rays through it. `rays` defines the axes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import xraylib

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.sample import CONTAINER, Sample
from px3ctl.physics.attenuation import element_densities
from px3ctl.physics.grid import Floats
from px3ctl_simulators.phantom.layouts import Layout
from px3ctl_simulators.phantom.rays import Lengths, Pose, Rays
from px3ctl_simulators.phantom.solids import EMPTY


class Phantom:
    """Its layers are the materials, then the matrix and the container where the sample has them."""

    def __init__(self, sample: Sample, config: InstrumentConfig) -> None:
        self.names = [*sample.layers, *([CONTAINER] if sample.container else [])]
        self._layers = [*sample.layers.values(), *([sample.container] if sample.container else [])]
        self.absorbance_per_mm: Floats = np.array(
            [layer.absorbance_spectrum() / layer.thickness_mm for layer in self._layers]
        )
        self.solids = Layout(sample, config).solids()
        self.can_rotate = all(solid.can_rotate for solid in self.solids)

    def paths_mm(self, rays: Rays, pose: Pose) -> Lengths:
        """Through each layer: (layer, row, column), or the central row alone where all rows look alike."""
        upright = [solid for solid in self.solids if solid.is_upright]
        others = [solid for solid in self.solids if not solid.is_upright]
        paths = np.zeros((len(self.names), *rays.slope_x.shape), np.float32)
        for solid in upright:
            solid.add_paths(paths, rays, pose)
        if others or paths.shape[1] > 1:
            paths = paths * rays.beyond_central_row
        for solid in others:
            solid.add_paths(paths, rays, pose)
        np.maximum(paths, 0, out=paths)
        return paths

    def concentrations_mg_ml(
        self,
        elements: Iterable[str],
        pose: Pose,
        shape: tuple[int, int, int],
        voxel_mm: float,
        oversample: int,
    ) -> dict[str, Lengths]:
        """On a grid (z, y, x) centred on the stage's origin, for a pose at angle 0."""
        z, y, x = (
            (np.arange(size * oversample) - (size * oversample - 1) / 2) * voxel_mm / oversample - shift
            for size, shift in zip(shape, pose.shift[::-1], strict=True)
        )
        by_layer = {element: self._mg_ml_by_layer(element) for element in elements}
        volumes = {element: np.zeros(shape, np.float32) for element in by_layer}
        for index, height_mm in enumerate(z):
            labels = np.full((y.size, x.size), EMPTY, np.int8)
            for solid in self.solids:
                solid.paint(labels, x, y, height_mm)
            for element, volume in volumes.items():
                points = by_layer[element][labels].reshape(shape[1], oversample, shape[2], oversample)
                volume[index // oversample] += points.sum(axis=1).sum(axis=2) / oversample**3
        return volumes

    def _mg_ml_by_layer(self, element: str) -> Lengths:
        """With a zero at the end, which is where EMPTY points."""
        z = xraylib.SymbolToAtomicNumber(element)
        amounts = [1000 * element_densities(layer.components).get(z, 0.0) for layer in self._layers]
        return np.array([*amounts, 0], np.float32)
