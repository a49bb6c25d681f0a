"""The open beam beside the sample: where the detector sees it, and how far it has drifted from the flats."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from px3ctl.physics.grid import Floats

Columns = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826
DRIFT_WARNING = 0.02
_MAX_DRIFT = 0.15  # beyond this, what looks like open beam is more likely covered by the sample
_MAX_DRIFT_BESIDE = 0.4  # the same, beside a sample of known width
_LEVEL_SHARE = 0.4  # of the columns beside the sample
_LEAST_HARDENING = 0.04  # of the absorbance; even water takes that much more from the low bin
_SIGMAS = 4
_UNSEEN_MATTER = 2  # times a profile's noise: objects so faint may be among its brightest columns
_SURE_SIGMAS = 3
_SLIGHT = 0.005  # absorbance


@dataclass(frozen=True, kw_only=True)
class ColumnProfile:
    """An image summed over its rows, which shows upright objects however faint they are."""

    sums: Floats
    """Counts of (flat, sample) × bin × column."""
    good: Columns
    """Columns with enough usable pixels."""
    coarseness: int = 1

    @property
    def window(self) -> int:
        """Columns that `height` is smoothed over."""
        return max(self.good.size // 100, 3) * self.coarseness

    @cached_property
    def by_bin(self) -> Floats:
        """Absorbance (bin, column), interpolated over bad columns."""
        return np.array([self._absorbance(*self.sums[:, index]) for index in range(2)])

    @cached_property
    def total(self) -> Floats:
        """The same for both bins together."""
        return self._absorbance(*self.sums.sum(axis=1))

    @cached_property
    def bin_noise(self) -> Floats:
        """Of `by_bin`: it follows the counts, at the level that steps between columns show."""
        relative = 1 / np.sqrt(np.maximum(self.sums[1], 0.1))
        both_good = self.good[2:] & self.good[1:-1] & self.good[:-2]
        if not both_good.any():
            return np.asarray(relative)
        bends = (np.abs(np.diff(self.by_bin, 2)) / relative[:, 1:-1])[:, both_good]
        return np.asarray(relative * MAD_TO_SIGMA * np.median(bends, axis=1)[:, None] / np.sqrt(6) + 1e-6)

    @cached_property
    def _smooth(self) -> Floats:
        return np.asarray(uniform_filter1d(self.total, self.window, mode="reflect"))

    @cached_property
    def noise(self) -> float:
        """Of `height` in the brightest columns: steps within dark objects are far larger."""
        bright = (self._smooth <= np.percentile(self._smooth, 25))[1:]
        steps = np.abs(np.diff(self.total))[bright]
        return float(MAD_TO_SIGMA * np.median(steps) / np.sqrt(2 * self.window)) + 1e-5

    @cached_property
    def floor(self) -> float:
        """The absorbance of the brightest columns."""
        smooth = self._smooth
        return float(np.median(smooth[smooth < np.percentile(smooth, 3) + 4 * self.noise]))

    @cached_property
    def height(self) -> Floats:
        """Smoothed absorbance above the floor."""
        return self._smooth - self.floor

    @cached_property
    def brightest(self) -> Columns:
        """The stretches of columns that absorb least. They see the open beam, unless matter covers them."""
        level = np.abs(self.height) < 4 * self.noise + 1e-3
        found: Columns = minimum_filter1d(level, 2 * self.window + 1, mode="nearest") & self.good
        return found & bool(found.sum() >= self.window)

    def darkest(self, width: int) -> Columns:
        """The stretch of this many columns that absorbs most, and a margin."""
        sums = np.convolve(self.total, np.ones(min(width, self.good.size)), mode="valid")
        first = int(sums.argmax())
        columns = np.arange(self.good.size)
        return (first - self.window <= columns) & (columns < first + width + self.window)

    def _absorbance(self, flat: Floats, sample: Floats) -> Floats:
        columns = np.arange(self.good.size)
        values = np.log(np.maximum(flat[self.good], 0.01) / np.maximum(sample[self.good], 0.01))
        return np.interp(columns, columns[self.good], values)


@dataclass(frozen=True, kw_only=True)
class DriftCues:
    """What tells a weaker source from thin matter that fills the field.

    A hardening is the low bin's loss less the high bin's, over their mean, as counted.
    """

    drift_hardening: float = 0.0
    """When the source weakens. It is not zero, since dead time falls too."""
    matter_hardening: float | None = None
    """Behind thin, light matter. None without a model."""
    surroundings: tuple[float, ...] = ()
    """The absorbance of the container, and of the matrix within it."""
    sample_columns: int | None = None
    """The sample's described width, where it is one body. It may be more than the detector's."""

    def is_matter(self, absorbance: Floats, noise: float) -> bool:
        """Of an absorbance (bin) in the brightest columns."""
        level = float(absorbance.mean())
        if level < _SIGMAS * noise:
            return False
        hardening = float(absorbance[0] - absorbance[1])
        of_drift = level * self.drift_hardening
        # A fading detector dims both bins alike, so drift gives anything from none to the source's.
        beyond_drift = abs(hardening - of_drift / 2) - abs(of_drift) / 2
        if beyond_drift > _SIGMAS * noise + _LEAST_HARDENING * level + 0.5 * abs(of_drift):
            # Without a model, only the sign tells matter from the pile-up that a weaker source relieves.
            return self.matter_hardening is not None or hardening > 0
        if self.sample_columns or self.matter_hardening is None:
            return False
        # A large loss goes to the likelier cause; a slight one is drift unless that is ruled out.
        margin = 0 if level > _SLIGHT else 3 * noise
        if abs(hardening - of_drift) > max(abs(hardening - level * self.matter_hardening), margin):
            return True
        # Where the noise hides the difference, matter that is known to be there is the likelier cause.
        return any(abs(level / known - 1) < 0.3 for known in self.surroundings if known > 0)


@dataclass(frozen=True)
class OpenBeam:
    columns: Columns
    """None is set where matter covers them all."""
    change: Floats
    """Per bin, the counts in the sample frames over those in the flats; 1 where that is not sure."""
    drift: float | None
    """The relative change of both bins together."""

    @classmethod
    def in_columns(cls, sums: Floats, columns: Columns) -> OpenBeam:
        """From counts as detected, (flat, sample) × bin × column, and the columns that see the open beam."""
        before, after = sums[..., columns].sum(axis=2)
        if not min(before.min(), after.min()) > 0:
            return cls.unseen(columns.size)
        return cls(columns, after / before, float(after.sum() / before.sum() - 1))

    @classmethod
    def unseen(cls, columns: int) -> OpenBeam:
        return cls(np.zeros(columns, bool), np.ones(2), None)

    @classmethod
    def find(cls, sums: Floats, profile: ColumnProfile, covered: Columns | None, cues: DriftCues) -> OpenBeam:
        """Outside the `covered` columns. The `profile` is corrected for dead time, which can hide matter."""
        columns = profile.brightest if covered is None else profile.brightest & ~covered
        most_drift = _MAX_DRIFT
        if cues.sample_columns:
            beside = ~(profile.darkest(cues.sample_columns) if covered is None else covered)
            columns = columns & beside
            most_drift = _MAX_DRIFT_BESIDE
            # What slopes on to the detector's edge is a sample that is wider than described.
            if columns.sum() < _LEVEL_SHARE * (beside & profile.good).sum():
                return cls.unseen(columns.size)
        beam = cls.in_columns(sums, columns)
        if beam.drift is None:
            return beam
        noise = float(np.sqrt((profile.bin_noise[:, columns] ** 2).sum()) / columns.sum())
        if abs(beam.drift) > most_drift or cues.is_matter(-np.log(beam.change), noise):
            return cls.unseen(columns.size)
        # Normalising on a change that is not sure would only add its noise.
        is_placed = covered is not None or cues.sample_columns
        doubt = max(_SURE_SIGMAS * noise, 0 if is_placed else _UNSEEN_MATTER * profile.noise)
        return beam if np.abs(beam.change - 1).max() > doubt else replace(beam, change=np.ones(2))


def drift_warnings(drift: float | None) -> list[str]:
    """Of the largest drift that the open beam showed."""
    if not abs(drift or 0) > DRIFT_WARNING:
        return []
    return [
        f"the source drifted: the open beam changed by up to {drift:+.1%} between the flats and the sample "
        "frames, which were normalised on it"
    ]
