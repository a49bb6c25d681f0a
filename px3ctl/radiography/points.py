"""The points of a screening or a calibration: mean flats and sample frames at one set of settings each."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.region import Region
from px3ctl.config.sample import Sample
from px3ctl.config.settings import Settings
from px3ctl.physics.grid import Floats
from px3ctl.planning.timing import frames_s
from px3ctl.processing.bad_pixels import Mask
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.open_beam import DRIFT_WARNING, OpenBeam
from px3ctl.processing.outliers import Image
from px3ctl.radiography.cnr import MIN_PIXELS
from px3ctl.radiography.expectation import scope_of
from px3ctl.radiography.locate import locate
from px3ctl.radiography.scope import Depth
from px3ctl.storage.crash_safe import Slots
from px3ctl.storage.layout import POINT_SETTINGS, POSITIONS
from px3ctl.storage.runfile import RunFile

_DRIFT_COUNTS = 100_000  # with fewer in the open beam, a correction would add noise, not remove drift


@dataclass(frozen=True)
class Point:
    settings: Settings
    flat_frames: int
    sample_frames: int
    """Zero for a point that needs only the open beam."""

    def beam_time_s(self, config: InstrumentConfig) -> float:
        return frames_s(self.flat_frames + self.sample_frames, self.settings.exposure_s, config)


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
class SampleRegions:
    """Where the materials and the open beam are, as found at the first point."""

    mask: Mask
    regions: dict[str, Region]
    open_columns: NDArray[np.bool_]
    warnings: list[str]
    depths: dict[str, Depth] = field(default_factory=dict)

    @classmethod
    def find(
        cls, first: MeasuredPoint, mask: Mask, experiment: Experiment, config: InstrumentConfig
    ) -> SampleRegions:
        scope = scope_of(experiment, config, first.actual)
        flat = FlatField.masked(first.flat, mask, first.point.flat_frames, first.screened)
        located = locate(flat, first.sample, first.point.sample_frames, scope)
        return cls(
            mask, located.regions, located.transmission.open_beam.columns, located.warnings, located.depths
        )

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
        counts = np.array([point.flat, point.sample])
        sums = counts.sum(axis=2, where=(self.mask == 0) & np.isfinite(counts).all(axis=(0, 1)), dtype=float)
        if sums[0][:, self.open_columns].sum() < _DRIFT_COUNTS:
            return 0.0
        return OpenBeam.in_columns(sums, self.open_columns).drift or 0.0


def middle_pixels(mask: Mask) -> NDArray[np.bool_]:
    """The good pixels in the middle half of the columns."""
    quarter = mask.shape[1] // 4
    middle: NDArray[np.bool_] = mask == 0
    middle[:, :quarter] = False
    middle[:, mask.shape[1] - quarter :] = False
    return middle


class Done(enum.IntEnum):
    NOTHING = 0
    FLATS = 1
    ALL = 2


class StoredPoints:
    def __init__(self, slots: Slots | None) -> None:
        """Without slots, those of a file that does not exist yet."""
        self._slots = slots

    @property
    def mask(self) -> Mask:
        return self.item("mask", 0)

    @property
    def begun(self) -> int:
        """How many points have their flats. They are begun in order."""
        count = 0
        while self.done(count):
            count += 1
        return count

    @property
    def position(self) -> dict[str, float]:
        """How the sample stood for its frames so far. Empty or NaN where the file does not tell."""
        if self._slots is None or not self._slots.length("entry/points/position"):
            return {}
        return dict(zip(POSITIONS, self.item("position", 0).tolist(), strict=True))

    def done(self, index: int) -> Done:
        if self._slots is None or index >= self._slots.length("entry/points/done"):
            return Done.NOTHING
        return Done(int(self.item("done", index)))

    def item(self, name: str, index: int) -> NDArray[Any]:
        if self._slots is None:
            raise IndexError(f"no point {index} has been taken")
        return self._slots.get(f"entry/points/{name}", index)

    def point(self, index: int, like: Settings) -> Point:
        """A begun point as it was asked for. `like` gives the focus and the count mode."""
        flat_frames, sample_frames = self.item("frames", index).tolist()
        return Point(self._settings("requested", index, like), flat_frames, sample_frames)

    def read(self, index: int, point: Point) -> MeasuredPoint:
        return MeasuredPoint(
            point=point,
            actual=self._settings("actual", index, point.settings),
            flat=self.item("flat", index),
            sample=self.item("sample", index),
            level=self.item("level", index),
            gamma=self.item("gamma", index),
            screened=bool(self.item("screened", index)),
        )

    def flat_changes(self) -> list[float]:
        """For each resumption that took fresh flats: their level over that of the first point's, less 1."""
        resumptions = self._slots.length("entry/points/fresh_flat") if self._slots else 0
        changes = []
        for index in range(resumptions):
            before = self.item("flat", 0).sum(axis=0)
            after = self.item("fresh_flat", index).sum(axis=0)
            usable = (self.mask == 0) & np.isfinite(before + after)
            if after[usable].any():
                changes.append(float(after[usable].sum(dtype=float) / before[usable].sum(dtype=float)) - 1)
        return changes

    def _settings(self, name: str, index: int, like: Settings) -> Settings:
        values = dict(zip(POINT_SETTINGS, self.item(name, index).tolist(), strict=True))
        values["voltage_kv"] = int(values["voltage_kv"])
        values["current_ua"] = int(values["current_ua"])
        return replace(like, **values)


@contextmanager
def stored_points(run: RunFile | None) -> Iterator[StoredPoints]:
    if run is None:
        yield StoredPoints(None)
        return
    with closing(Slots(run.file, writable=False)) as slots:
        yield StoredPoints(slots)


def flat_change_warnings(changes: list[float]) -> list[str]:
    return [
        f"the fresh flats of a resumption differ by {change:+.1%} from those taken before it, so the points "
        "on either side may not be comparable"
        for change in changes
        if abs(change) > DRIFT_WARNING
    ]
