"""Where each `sample.shape` puts the materials."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.sample import CONTAINER, MATRIX, LabelledVolume, Sample
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl_simulators.phantom.solids import EMPTY, Cylinder, Plate, Solid
from px3ctl_simulators.phantom.spheres import Spheres

_FILL = 0.9  # of the field of view, so that open beam remains on both sides
_GAP = 0.4  # between neighbours, in mean widths
_MIN_BORE_PIXELS = 40
_PITCHES = 1.5, 1.25, 1.05  # of rods, in diameters; the widest that fits is taken
_RIM = 0.97  # of the matrix's radius, within which features lie


class Layout:
    """Layers are numbered: the materials, the matrix if there is one, and the container."""

    def __init__(self, sample: Sample, config: InstrumentConfig) -> None:
        self._sample = sample
        self._distance_mm = config.geometry.source_object_mm
        self._pixel_mm = config.sample_pixel_um / 1000
        self._field_mm = _FILL * config.detector.columns * self._pixel_mm
        self._field_height_mm = config.detector.rows * self._pixel_mm
        self._sizes_mm = np.array([layer.thickness_mm for layer in sample.materials.values()])
        self._matrix = len(sample.materials)
        self._container = len(sample.layers) if sample.container else EMPTY
        self._walls_mm = sample.container.thickness_mm if sample.container else 0.0

    def solids(self) -> list[Solid]:
        """From the outside in."""
        sample = self._sample
        if isinstance(sample.shape, LabelledVolume):
            return self._labelled(sample.shape)
        if sample.matrix is None:
            return self._side_by_side()
        if sample.shape == "slabs":
            return self._striped_plate(sample.matrix.thickness_mm)
        return self._cylinder_with_features(sample.matrix.thickness_mm)

    def _side_by_side(self) -> list[Solid]:
        """From left to right in the order of the experiment file."""
        shape = self._sample.shape
        widths = self._sizes_mm + self._walls_mm
        units = len(widths) + _GAP * (len(widths) - 1)
        needed_mm = widths.mean() * units
        fits = needed_mm <= self._field_mm
        if shape == "capillaries" and not fits:
            raise InputError(
                f"sample.shape: the capillaries need {needed_mm:.3g} mm but the field of view allows "
                f'{self._field_mm:.3g} mm; use "slabs", a longer geometry.source_object_mm, or for features '
                "inside one body sample.matrix"
            )
        resolved = self._sizes_mm.min() >= _MIN_BORE_PIXELS * self._pixel_mm
        is_round = shape == "capillaries" or (shape == "auto" and fits and resolved)
        if not is_round:
            widths = np.full(len(widths), self._field_mm / units)
        pitches = widths + _GAP * widths.mean()
        centres = np.cumsum(pitches) - pitches / 2 - pitches.sum() / 2
        solids: list[Solid] = []
        for layer, (size, width, x) in enumerate(zip(self._sizes_mm, widths, centres, strict=True)):
            solids += self._tube(layer, size, x) if is_round else self._walled_plate(layer, size, width, x)
        return solids

    def _tube(self, layer: int, bore_mm: float, x_mm: float = 0.0) -> list[Solid]:
        content = Cylinder(layer=layer, host=self._container, diameter_mm=bore_mm, x_mm=x_mm)
        if self._container == EMPTY:
            return [content]
        return [Cylinder(layer=self._container, diameter_mm=bore_mm + self._walls_mm, x_mm=x_mm), content]

    def _walled_plate(self, layer: int, thickness_mm: float, width_mm: float, x_mm: float) -> list[Solid]:
        content = Plate(
            layer=layer, host=self._container, thickness_mm=thickness_mm, width_mm=width_mm, x_mm=x_mm
        )
        if self._container == EMPTY:
            return [content]
        outer_mm = thickness_mm + self._walls_mm
        return [Plate(layer=self._container, thickness_mm=outer_mm, width_mm=width_mm, x_mm=x_mm), content]

    def _striped_plate(self, thickness_mm: float) -> list[Solid]:
        """Stripes and the bare matrix around them are equally wide."""
        solids = self._walled_plate(self._matrix, thickness_mm, self._field_mm, 0.0)
        count = self._sizes_mm.size
        width_mm = self._field_mm / (2 * count + 1)
        for layer, size_mm in enumerate(self._sizes_mm):
            x_mm = (2 * layer + 1 - count) * width_mm
            solids.append(
                Plate(layer=layer, host=self._matrix, thickness_mm=size_mm, width_mm=width_mm, x_mm=x_mm)
            )
        return solids

    def _cylinder_with_features(self, diameter_mm: float) -> list[Solid]:
        self._require_clearance(diameter_mm + self._walls_mm)
        solids = self._tube(self._matrix, diameter_mm)
        centres = self._feature_centres(diameter_mm / 2)
        if self._sample.shape == "spheres":
            spheres = Spheres(
                diameters_mm=self._sizes_mm,
                first_centres=centres,
                count=self._sample.sphere_count,
                host=self._matrix,
                host_diameter_mm=diameter_mm,
                field_height_mm=self._field_height_mm,
                seed=self._sample.layout_seed,
            )
            return [*solids, spheres]
        for layer, (size_mm, (x_mm, y_mm)) in enumerate(zip(self._sizes_mm, centres, strict=True)):
            solids.append(Cylinder(layer=layer, host=self._matrix, diameter_mm=size_mm, x_mm=x_mm, y_mm=y_mm))
        return solids

    def _require_clearance(self, diameter_mm: float) -> None:
        if diameter_mm / 2 >= self._distance_mm:
            raise InputError(
                f"geometry.source_object_mm: the source would lie inside a sample {diameter_mm:g} mm across "
                f"at {self._distance_mm:g} mm"
            )

    def _feature_centres(self, radius_mm: float) -> Floats:
        """(material, xy): side by side as seen at angle 0 if there is room for that, or else in a ring."""
        lanes = (self._in_lanes(radius_mm, pitch) for pitch in _PITCHES)
        rings = (self._in_ring(radius_mm, share) for share in (0.7, 0.85, 0.999))
        for centres in (*lanes, *rings):
            if self._have_room(centres, radius_mm):
                return centres
        raise InputError(
            f"sample.shape: features of {', '.join(f'{size:g}' for size in self._sizes_mm)} mm do not fit "
            f'side by side in a cylinder of {2 * radius_mm:g} mm; use "slabs"'
        )

    def _in_lanes(self, radius_mm: float, pitch: float) -> Floats:
        """The contrast pair lies either side of the axis, behind equally much matrix; the rest follow."""
        sample = self._sample
        names = [*sample.contrast, *(name for name in sample.materials if name not in sample.contrast)]
        pitch_mm = max(pitch * self._sizes_mm.max(), 0.2 * radius_mm)
        centres = np.zeros((self._sizes_mm.size, 2))
        for layer, name in enumerate(sample.materials):
            place = names.index(name)
            lane_mm = (place // 2 + 0.5) * pitch_mm * (1 if place % 2 else -1)
            room_mm = _RIM * radius_mm - self._sizes_mm[layer] / 2
            depth_mm = math.sqrt(max(room_mm**2 - lane_mm**2, 0))
            # Unequal depths leave the sample without symmetry.
            y_mm = depth_mm * (0.55, -0.4, -0.45, 0.5)[place % 4]
            centres[layer] = lane_mm * (1 + y_mm / self._distance_mm), y_mm
        return centres

    def _in_ring(self, radius_mm: float, share: float) -> Floats:
        turns = np.radians(170 + 360 * np.arange(self._sizes_mm.size) / self._sizes_mm.size)
        distances_mm = share * np.maximum(_RIM * radius_mm - self._sizes_mm / 2, 0)
        return np.column_stack([distances_mm * np.cos(turns), distances_mm * np.sin(turns)])

    def _have_room(self, centres: Floats, radius_mm: float) -> bool:
        radii = self._sizes_mm / 2
        if (np.hypot(*centres.T) + radii > radius_mm).any():
            return False
        pairs = combinations(range(len(radii)), 2)
        return all(math.dist(centres[i], centres[j]) >= radii[i] + radii[j] for i, j in pairs)

    def _labelled(self, volume: LabelledVolume) -> list[Solid]:
        """A container without a label of its own is a tube around the volume."""
        from px3ctl_simulators.phantom.voxels import Voxels  # Numba is slow to import

        sample = self._sample
        layer_by_name = {CONTAINER: self._container} | {name: i for i, name in enumerate(sample.layers)}
        in_order = [*([MATRIX] if sample.matrix else []), *sample.materials]
        labels = volume.labels or {name: label for label, name in enumerate(in_order, start=1)}
        voxels = Voxels(volume, {label: layer_by_name[name] for name, label in labels.items()})
        self._require_clearance(voxels.diameter_mm + self._walls_mm)
        if self._container == EMPTY or self._container in (layer_by_name[name] for name in labels):
            return [voxels]
        return [*self._tube(EMPTY, voxels.diameter_mm), voxels]
