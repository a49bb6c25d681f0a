"""The sample's shape: upright capillaries or slabs side by side, and ray paths through them."""

from __future__ import annotations

import numpy as np

from px3ctl.config.experiment import Sample
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats

_FILL = 0.9  # of the field of view, so that open beam remains on both sides
_GAP = 0.4  # between neighbours, in mean widths
_MIN_BORE_PIXELS = 40


class Phantom:
    """The materials stand left to right in the order of the experiment file.

    At angle 0, x runs along rising columns and y along the beam. A positive angle turns the sample
    from +x towards +y.
    """

    def __init__(self, sample: Sample, config: InstrumentConfig) -> None:
        detector, self._distance = config.detector, config.geometry.source_object_mm
        pixel_mm = config.sample_pixel_um / 1000
        # Where each column's ray crosses the plane of the rotation axis.
        self._ray_x = (np.arange(detector.columns) - (detector.columns - 1) / 2) * pixel_mm
        self._thickness = np.array([layer.thickness_mm for layer in sample.materials.values()])
        self._walls = sample.container.thickness_mm if sample.container else 0.0
        layers = [*sample.materials.values(), *([sample.container] if sample.container else [])]
        self.absorbance_per_mm: Floats = np.array(
            [layer.absorbance_spectrum() / layer.thickness_mm for layer in layers]
        )

        field = _FILL * detector.columns * pixel_mm
        widths = self._thickness + self._walls
        units = len(widths) + _GAP * (len(widths) - 1)
        fits = widths.mean() * units <= field
        if sample.shape == "capillaries" and not fits:
            raise InputError(
                f"sample.shape: the capillaries need {widths.mean() * units:.3g} mm but the field of view "
                f'allows {field:.3g} mm; use "slabs", or a longer source_object_mm'
            )
        resolved = self._thickness.min() >= _MIN_BORE_PIXELS * pixel_mm
        self.is_round = sample.shape == "capillaries" or (sample.shape == "auto" and fits and resolved)
        self._widths = widths if self.is_round else np.full(len(widths), field / units)
        pitches = self._widths + _GAP * self._widths.mean()
        self._centres = np.cumsum(pitches) - pitches / 2 - pitches.sum() / 2

    def paths_mm(self, angle_deg: float) -> Floats:
        """Path through each material, then the container, in the central plane: (layer, column)."""
        secant = np.hypot(1, self._ray_x / self._distance)
        centres = self._centres[:, None]
        if self.is_round:
            x, y = centres * np.cos(np.radians(angle_deg)), centres * np.sin(np.radians(angle_deg))
            miss = (x - self._ray_x * (1 + y / self._distance)) / secant
            inner, outer = (
                2 * np.sqrt(np.maximum((diameter[:, None] / 2) ** 2 - miss**2, 0))
                for diameter in (self._thickness, self._widths)
            )
        else:
            hit = (np.abs(self._ray_x - centres) < self._widths[:, None] / 2) * secant
            inner, outer = hit * self._thickness[:, None], hit * (self._thickness[:, None] + self._walls)
        return np.vstack([inner, (outer - inner).sum(axis=0)])[: len(self.absorbance_per_mm)]
