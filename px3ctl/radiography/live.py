"""What a person looks at before measuring: four images, and whether the detector is well exposed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.region import Region
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.model import Pairs, map_model
from px3ctl.processing.averaging import Average
from px3ctl.processing.bad_pixels import DEFECTIVE, Mask, brightest_level, known_defects
from px3ctl.processing.chain import Chain, Transmission
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.geometry import binned
from px3ctl.processing.outliers import Image
from px3ctl.radiography.cnr import Measured, Pixels, choose_mix, count_channels, measure_cnr
from px3ctl.radiography.expectation import chain_of

IMAGES = ("low", "high", "transmission", "KES")
_BLOCK = 8  # pixels a side, so that the darkest place is not the unluckiest pixel
_MOST_DEAD_TIMES = 2.0  # in a pulse's interval; beyond about that, counts no longer rise with the rate
_STARVED = 0.02
_BUSY_MARGIN = 1.2


@dataclass(frozen=True)
class Exposure:
    """Shares of 1. NaN where the flats that they need are missing."""

    counter_fill: float
    """Of the counter depth, in the brightest area of the fuller bin."""
    dead_time: float
    """In that area, as the model infers it from the counts."""
    lowest_transmission: float
    warnings: tuple[str, ...]


class Meter:
    """Judges the exposure of frames at one set of settings."""

    def __init__(self, experiment: Experiment, config: InstrumentConfig, settings: Settings) -> None:
        model = map_model(experiment, config, settings.count_mode)
        pairs = Pairs.listed([settings.low_kev], [settings.high_kev])
        self._rates = model.rates(settings.voltage_kv, pairs, model.transmissions([]))
        self._chain = chain_of(experiment, model, settings)
        self._known = known_defects(config.detector.frame_shape, config)
        self._settings = settings
        self._detector = config.detector

    def flat_field(self, flats: Average) -> FlatField:
        return FlatField.of(flats, self._known)

    def view(self, sample: Image, frames: int, flat: FlatField | None) -> LiveImage:
        """Of the mean counts of some frames."""
        return LiveImage(sample, frames, flat, flat.mask if flat else self._known, self._chain)

    def read(self, view: LiveImage) -> Exposure:
        brightest = view.sample if view.flat is None else view.flat.mean
        level = brightest_level(np.nan_to_num(brightest[:, ::2, ::2]), 1.0)
        fill = level / self._detector.max_count
        dead_time = self._dead_time(level)
        lowest = view.lowest_transmission
        warnings = []
        if fill > _BUSY_MARGIN * self._detector.count_headroom:
            warnings.append("the counters are close to wrapping; shorten the exposure")
        if dead_time > _BUSY_MARGIN * self._detector.max_dead_fraction:
            warnings.append(
                "the dead time is above the instrument's limit; lower the current, or add a filter"
            )
        if lowest < _STARVED:
            warnings.append("almost nothing gets through the thickest part; raise the voltage")
        return Exposure(fill, dead_time, lowest, tuple(warnings))

    def _dead_time(self, level: float) -> float:
        """At the open-beam rate that would give these counts."""
        busy = self._rates.busy
        if busy <= 0 or level <= 0:
            return 0.0

        def excess(current_ua: float) -> float:
            return float(self._rates.fuller_per_s(current_ua)[0]) * self._settings.exposure_s - level

        highest_ua = _MOST_DEAD_TIMES / busy
        current_ua = highest_ua if excess(highest_ua) <= 0 else brentq(excess, 0, highest_ua, rtol=1e-3)
        return float(busy * current_ua / (1 + busy * current_ua))


@dataclass(frozen=True)
class LiveImage:
    """Mean counts (bin, row, column), with the flats that belong to them if there are any."""

    sample: Image
    frames: int
    flat: FlatField | None
    mask: Mask
    chain: Chain

    def image(self, name: str) -> Image:
        """One of IMAGES, NaN at defects. The last two need flats."""
        if name in ("low", "high"):
            image = self.sample[IMAGES.index(name)]
        elif self.flat is None:
            raise InputError(f"the {name} image needs flats")
        elif name == "transmission":
            image = self.transmission.total
        else:
            low, high = self.transmission.logs(self.transmission.corrected)
            image = high - low
        return np.where(self.mask & DEFECTIVE, np.float32(np.nan), image)

    @cached_property
    def transmission(self) -> Transmission:
        assert self.flat is not None
        return self.chain.from_mean(self.sample, self.frames, self.flat)

    @property
    def lowest_transmission(self) -> float:
        if self.flat is None or not self.flat.level.sum() > 0:
            return math.nan
        return float(binned(self.transmission.total, min(_BLOCK, *self.mask.shape)).min())

    def cnr(self, first: Region, second: Region) -> dict[str, Measured]:
        """By modality, of the counts as detected, like a plan's and a run's. Empty without flats."""
        if self.flat is None:
            return {}
        x = self._pixels(self.flat.mean, first)
        y = self._pixels(self.flat.mean, second)
        return {name: measure_cnr(choose_mix(name, x, y), x, y) for name in MODALITIES}

    def _pixels(self, flat: Image, region: Region) -> Pixels:
        usable = self.mask[region.index] == 0
        open_beam = flat[:, *region.index][:, usable]
        behind = self.sample[:, *region.index][:, usable]
        return Pixels(count_channels(open_beam, behind))
