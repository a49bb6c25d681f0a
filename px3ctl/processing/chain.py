"""The one chain from frames to transmissions, for runs, scans, screenings, previews and the live view.

frames → outliers → flat field → bad pixels → drift → binning → dead time, or the decomposition
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.processing.averaging import average
from px3ctl.processing.bad_pixels import filled
from px3ctl.processing.dead_time import DeadTimeCorrection
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.geometry import binned
from px3ctl.processing.local_means import local_level, unbiased_log
from px3ctl.processing.open_beam import ColumnProfile, Columns, DriftCues, OpenBeam
from px3ctl.processing.outliers import Counts, Image

_STEADY_COUNTS = 4000  # with so many, noise no longer biases what depends on the spectrum
_FEWEST_COUNTS = 1e-6
_BANDS = 11
_ODD_BAND = 8  # times the median departure, or about five sigma


@dataclass(frozen=True, kw_only=True)
class Transmission:
    """The two bins of one threshold pair in one view. Images are (bin, row, column), and have no gaps."""

    counted: Image
    """As detected, over the open beam of that moment."""
    open_counts: Floats
    """By bin, what a pixel would have counted in all the frames without the sample."""
    flat_counts: Floats
    """By bin, what it counted in all the flats."""
    frame_counts: Floats
    """By bin, the open beam in one frame and one unbinned pixel."""
    open_beam: OpenBeam
    dead_time: DeadTimeCorrection | None = None

    @cached_property
    def level(self) -> Image:
        """The same as `counted`, with little noise."""
        bins = zip(self.counted, self.open_counts.tolist(), strict=True)
        return np.array([local_level(image, counts, _STEADY_COUNTS)[0] for image, counts in bins])

    @cached_property
    def gain(self) -> Image:
        """What corrects `counted` for dead time and pile-up."""
        return self.dead_time.gain(self.level) if self.dead_time else np.ones_like(self.counted)

    @cached_property
    def corrected(self) -> Image:
        """As a faint beam would give it."""
        return self.counted * self.gain

    @cached_property
    def total(self) -> Image:
        """Both corrected bins together, shape (row, column)."""
        low_share, high_share = (self.open_counts / self.open_counts.sum()).astype(np.float32)
        low, high = self.corrected
        return np.asarray(low * low_share + high * high_share)

    def logs(self, images: Image) -> Image:
        """The logarithms of `counted` or of `corrected`."""
        bins = zip(images, self.open_counts.tolist(), self.flat_counts.tolist(), strict=True)
        return np.array([unbiased_log(*each) for each in bins])


@dataclass(frozen=True)
class Chain:
    """For one set of settings. Without a model of them, dead time is left uncorrected."""

    dead_time: DeadTimeCorrection | None = None
    cues: DriftCues = field(default_factory=DriftCues)

    def from_frames(self, frames: Iterable[Counts], flat: FlatField, binning: int = 1) -> Transmission:
        sample = average(frames, flat.screened, flat.mean)
        return self.from_mean(sample.mean, sample.frames, flat, binning)

    def from_mean(
        self,
        counts: Image,
        frames: int,
        flat: FlatField,
        binning: int = 1,
        *,
        covered: Columns | None = None,
        seen: OpenBeam | None = None,
    ) -> Transmission:
        """From the mean counts of some frames.

        The open beam is looked for outside the `covered` columns, unless it has been `seen` already.
        """
        # Gaps are filled after the division has removed the gains.
        counted = filled(flat.divide(counts))
        level = np.maximum(flat.level, _FEWEST_COUNTS).astype(float)
        open_beam = seen or self._open_beam(counted, level, flat.good_columns, covered)
        counted = binned(counted, binning)
        counted /= open_beam.change.astype(np.float32)[:, None, None]
        return Transmission(
            counted=counted,
            open_counts=level * open_beam.change * frames * binning**2,
            flat_counts=level * flat.frames * binning**2,
            frame_counts=level * open_beam.change,
            open_beam=open_beam,
            dead_time=self.dead_time,
        )

    def _open_beam(self, counted: Image, level: Floats, good: Columns, covered: Columns | None) -> OpenBeam:
        if good.sum() < 3:
            return OpenBeam.unseen(good.size)

        def profile_of(by_column: Image) -> tuple[Floats, ColumnProfile]:
            flat = np.outer(level, np.full(good.size, counted.shape[1]))
            gain = self.dead_time.gain(by_column) if self.dead_time else 1
            corrected = ColumnProfile(sums=np.array([flat, flat * by_column * gain]), good=good)
            return np.array([flat, flat * by_column]), corrected

        bands = np.array(
            [band.mean(axis=1) for band in np.array_split(counted, min(_BANDS, counted.shape[1]), 1)]
        )
        sums, profile = profile_of(bands.mean(axis=0))
        # A holder that crosses the whole field darkens only its own rows.
        if profile.brightest.any():
            brightness = bands[..., profile.brightest].mean(axis=(1, 2))
            departures = np.abs(brightness - np.median(brightness))
            is_usual = departures <= max(_ODD_BAND * np.median(departures), 0.002)
            if not is_usual.all():
                sums, profile = profile_of(bands[is_usual].mean(axis=0))
        return OpenBeam.find(sums, profile, covered, self.cues)
