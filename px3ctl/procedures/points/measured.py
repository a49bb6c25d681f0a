"""A point: flats and sample frames at one set of settings, averaged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.region import Region
from px3ctl.config.sample import Sample
from px3ctl.config.settings import Settings
from px3ctl.physics.grid import Floats
from px3ctl.processing.bad_pixels import Mask
from px3ctl.processing.outliers import Image
from px3ctl.radiography.cnr import MIN_PIXELS
from px3ctl.radiography.expectation import scope_of
from px3ctl.radiography.locate import locate
from px3ctl.radiography.open_beam import DRIFT_WARNING
from px3ctl.radiography.scope import Depth


@dataclass(frozen=True)
class Point:
    settings: Settings
    flat_frames: int
    sample_frames: int
    """Zero for a point that needs only the open beam."""

    def beam_time_s(self, readout_s: float) -> float:
        return (self.flat_frames + self.sample_frames) * (self.settings.exposure_s + readout_s)


@dataclass(frozen=True)
class MeasuredPoint:
    point: Point
    actual: Settings
    flat: Image
    sample: Image
    """Mean counts (bin, row, column); NaN where no count was accepted."""
    level: Floats
    gamma: Floats
    """Per bin: the flats' mean count in the middle of the detector, and their noise over Poisson's."""
    screened: bool
    """Whether counter errors were rejected frame by frame."""


ReadPoint = Callable[[int], MeasuredPoint]


@dataclass(frozen=True)
class Layout:
    """Where the materials and the open beam are, as found at the first point."""

    mask: Mask
    regions: dict[str, Region]
    open_columns: NDArray[np.bool_]
    warnings: list[str]
    depths: dict[str, Depth] = field(default_factory=dict)

    @classmethod
    def find(
        cls, first: MeasuredPoint, mask: Mask, experiment: Experiment, config: InstrumentConfig
    ) -> Layout:
        scope = scope_of(experiment, config, first.actual)
        located = locate(first.flat, first.sample, mask, scope)
        open_columns = located.beam.columns if located.beam else np.zeros(mask.shape[1], dtype=bool)
        return cls(mask, located.regions, open_columns, located.warnings, located.depths)

    def path(self, sample: Sample, name: str) -> Layer:
        """What the rays through a material's region meet. Off a cylinder's axis, that is less matrix."""
        share = self.depths.get(name, Depth()).matrix
        if sample.matrix is None or sample.matrix.absorbance or share == 1:
            return sample.paths[name]
        chord = sample.matrix.model_copy(update={"thickness_mm": share * sample.matrix.thickness_mm})
        return sample.model_copy(update={"matrix": chord}).paths[name]

    def usable(self, name: str) -> bool:
        return bool(np.count_nonzero(self.mask[self.regions[name].index] == 0) >= MIN_PIXELS)

    def pixels(self, point: MeasuredPoint, name: str) -> tuple[Image, Image]:
        """Flat and sample counts (bin, pixel) in a material's region."""
        index = self.regions[name].index
        usable = self.mask[index] == 0
        return point.flat[:, *index][:, usable], point.sample[:, *index][:, usable]

    def means(self, point: MeasuredPoint, name: str) -> Floats:
        """Mean (flat, sample) × bin counts in a material's region."""
        counts = np.array(self.pixels(point, name))
        counts = counts[..., np.isfinite(counts).all(axis=(0, 1))]
        return np.asarray(counts.mean(axis=-1, dtype=float)) if counts.size else np.full((2, 2), np.nan)

    def drift(self, point: MeasuredPoint) -> float:
        """The relative change of the open beam from the flats to the sample frames; 0 if unknown."""
        flat, sample = (image[:, :, self.open_columns].sum(axis=0) for image in (point.flat, point.sample))
        usable = (self.mask[:, self.open_columns] == 0) & np.isfinite(flat + sample)
        before, after = (float(image.sum(where=usable, dtype=float)) for image in (flat, sample))
        return (
            after / before - 1 if before > 100_000 else 0.0
        )  # fewer counts would add noise, not remove drift


def middle_pixels(mask: Mask) -> NDArray[np.bool_]:
    """The good pixels in the middle half of the columns."""
    quarter = mask.shape[1] // 4
    middle: NDArray[np.bool_] = mask == 0
    middle[:, :quarter] = False
    middle[:, mask.shape[1] - quarter :] = False
    return middle


def drift_warnings(worst: float) -> list[str]:
    if abs(worst) > DRIFT_WARNING:
        return [f"the source drifted by up to {worst:+.1%} between flats and sample frames"]
    return []
