"""From a view's frames to its line integrals, one image for each map."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError, suggest
from px3ctl.planning.model import map_model
from px3ctl.processing.decomposition import unbiased_log, window_mean
from px3ctl.processing.geometry import binned, binned_size
from px3ctl.processing.outliers import Counts, Image
from px3ctl.radiography.expectation import rate_correction
from px3ctl.reconstruction.basis_materials import Decomposition
from px3ctl.reconstruction.flats import Flats, OpenBeam
from px3ctl.storage.layout import Arrays
from px3ctl.storage.runfile import RunFile
from px3ctl.storage.scan_index import ScanIndex, View
from px3ctl.storage.volume import ATTENUATION, MapKind

_SMOOTH_BELOW_COUNTS = 3000  # with more, a pixel's own noise no longer biases the rate correction
_MAX_THREADS = 4
_MG_PER_G = 1000


@dataclass(frozen=True)
class Projection:
    images: Image
    """Shape (map, row, column): mg/cm² for an element, else −ln(transmission) or its difference."""
    variances: Image
    """Of each element's pixels, as a coarse image of the same area."""


@dataclass(frozen=True)
class Exposed:
    """One threshold pair of a view, as read from the file."""

    frames: list[Counts]
    beam: OpenBeam


def map_kinds(index: ScanIndex, elements: Sequence[str], wanted: Sequence[str] | None) -> list[MapKind]:
    """The elements, the attenuation and each pair's KES. `wanted` cannot leave out the attenuation."""
    kinds = [MapKind(element, "mg/mL", f"concentration of {element}") for element in elements]
    kinds.append(MapKind(ATTENUATION, "1/cm", "attenuation in all bins together"))
    for number, each in enumerate(index.settings, 1):
        name = "KES" if len(index.settings) == 1 else f"KES_{number}"
        bins = f"{each.low_kev:.4g} to {each.high_kev:.4g} keV - attenuation above {each.high_kev:.4g} keV"
        kinds.append(MapKind(name, "1/cm", f"attenuation from {bins}"))
    if wanted is None:
        return kinds
    names = [kind.name for kind in kinds]
    chosen = {ATTENUATION}
    for word in wanted:
        matches = [
            name for name in names if word.casefold() in (name.casefold(), name.split("_")[0].casefold())
        ]
        if not matches:
            raise InputError(f"maps: {word!r} is not one of {', '.join(names)}{suggest(word, names)}")
        chosen.update(matches)
    return [kind for kind in kinds if kind.name in chosen]


class Projector:
    """Rejects counter errors, divides by the flats, mends defects, bins, and corrects or decomposes.

    Args:
        index: The scan.
        config: Its instrument, with the calibration to use.
        kinds: The maps to make, from `map_kinds`.
        decomposition: Where elements are among them.
        binning: The detector's pixels along the side of one.
        rows: The binned rows to prepare; by default all.
    """

    def __init__(
        self,
        index: ScanIndex,
        config: InstrumentConfig,
        kinds: Sequence[MapKind],
        decomposition: Decomposition | None,
        *,
        binning: int = 1,
        rows: slice | None = None,
    ) -> None:
        self._names = [kind.name for kind in kinds]
        self._binning = binning
        self.flats = Flats(index, _detector_rows(config.detector.rows, binning, rows))
        model = map_model(index.experiment, config, index.settings[0].count_mode)
        self._corrections = [rate_correction(index.experiment, model, each) for each in index.settings]
        beams = [self.flats.at(take) for take in index.turns[0].views[0].takes]
        self._first_level = _level(beams)
        for settings, beam in zip(index.settings, beams, strict=True):
            if not beam.mean.mean(axis=(1, 2)).min() > 0:
                raise InputError(f"{index.run.file}: a bin of the flats at {settings.describe()} is empty")
        self._elements = decomposition.makeup.elements if decomposition else ()
        self._estimator = decomposition.estimator(index, beams, binning) if decomposition else None

    def read(self, view: View) -> list[Exposed]:
        return [Exposed(self.flats.frames(take), self.flats.at(take)) for take in view.takes]

    def project(self, exposures: list[Exposed]) -> Projection:
        """It may be called from several threads at once."""
        transmissions = [
            binned(self.flats.transmission(exposed.frames, exposed.beam), self._binning)
            for exposed in exposures
        ]
        counts = (
            np.array([_mean(exposed.beam) * len(exposed.frames) for exposed in exposures]) * self._binning**2
        )
        images = self._attenuations(transmissions, counts)
        variances = np.empty((0, 1, 1), np.float32)
        if self._estimator is not None:
            bins = (image for pair in transmissions for image in pair)
            logs = np.array([unbiased_log(image, n) for image, n in zip(bins, counts.ravel(), strict=True)])
            drift = _level([exposed.beam for exposed in exposures]) / self._first_level
            amounts, variances = self._estimator.amounts(logs, drift)
            amounts *= _MG_PER_G
            variances *= _MG_PER_G**2
            images.update(zip(self._elements, amounts, strict=True))
        return Projection(np.array([images[name] for name in self._names]), variances)

    def stream(self, views: Iterable[View], threads: int) -> Iterator[Projection]:
        """In order, with only a few views in memory."""
        threads = min(threads, _MAX_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[Projection]] = deque()
            for view in views:
                waiting.append(pool.submit(self.project, self.read(view)))
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()

    def _attenuations(self, transmissions: list[Image], counts: Image) -> dict[str, Image]:
        """With dead time and pile-up corrected. The decomposition has them in its model instead."""
        images = {}
        total = np.zeros(transmissions[0].shape[1:], np.float32)
        for pair, (correction, seen) in enumerate(zip(self._corrections, transmissions, strict=True)):
            low_counts, high_counts = counts[pair].tolist()
            width = 3 if low_counts + high_counts < _SMOOTH_BELOW_COUNTS else 1
            low, high = seen * correction.gain(window_mean(seen, (width, width)))
            total += low * low_counts
            total += high * high_counts
            name = "KES" if len(transmissions) == 1 else f"KES_{pair + 1}"
            if name in self._names:
                images[name] = unbiased_log(high, high_counts) - unbiased_log(low, low_counts)
        total /= counts.sum()
        images[ATTENUATION] = -unbiased_log(total, float(counts.sum()))
        return images


def _detector_rows(size: int, binning: int, rows: slice | None) -> slice:
    bins = binned_size(size, binning)
    first, stop, _ = (rows or slice(None)).indices(bins)
    skipped = (size - bins * binning) // 2
    return slice(skipped + first * binning, skipped + stop * binning)


def _mean(beam: OpenBeam) -> Image:
    return np.asarray(beam.mean[:, ::4].mean(axis=(1, 2)))


def _level(beams: list[OpenBeam]) -> float:
    return float(sum(_mean(beam).sum() for beam in beams))


def first_view(run: RunFile) -> Arrays:
    """The mask, and the first view's transmission in each bin: `LOW_1`, `HIGH_1`, `LOW_2` and so on."""
    index = ScanIndex(run)
    flats = Flats(index)
    arrays: Arrays = {"mask": flats.mask}
    for number, take in enumerate(index.turns[0].views[0].takes, 1):
        low, high = flats.transmission(flats.frames(take), flats.at(take))
        arrays[f"images/LOW_{number}"] = low
        arrays[f"images/HIGH_{number}"] = high
    return arrays


def times_s(index: ScanIndex) -> list[float]:
    """Of the middle of each radiograph, from the first."""
    middles_s = [turn.views[0].takes[0].time_s for turn in index.turns]
    return [middle_s - middles_s[0] for middle_s in middles_s]


def series_images(index: ScanIndex) -> Iterator[dict[str, Image]]:
    """ABS and KES at each time, with the flats interpolated to it and defects filled in."""
    projector = Projector(index, index.config, map_kinds(index, (), None), None)
    for projection in projector.stream((turn.views[0] for turn in index.turns), threads=1):
        attenuation, kes = projection.images
        yield {"ABS": np.exp(-attenuation), "KES": kes}
