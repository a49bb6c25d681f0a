"""From a view's frames to its line integrals, one image for each map."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError, not_one_of
from px3ctl.planning.model import map_model
from px3ctl.processing.averaging import Average, average
from px3ctl.processing.bad_pixels import Mask, known_defects
from px3ctl.processing.chain import Transmission
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.geometry import binned, binned_size
from px3ctl.processing.local_means import unbiased_log
from px3ctl.processing.outliers import Counts, Image
from px3ctl.radiography.expectation import chain_of
from px3ctl.radiography.run_analysis import overflow_test
from px3ctl.reconstruction.basis_materials import Unknowns
from px3ctl.storage.layout import Arrays
from px3ctl.storage.runfile import RunFile
from px3ctl.storage.scan_index import ScanIndex, Take, View
from px3ctl.storage.volume import ATTENUATION, MapKind

_VARIANCE_COLUMNS = 256
_MAX_THREADS = 4
_MG_PER_G = 1000


@dataclass(frozen=True)
class Projection:
    images: Image
    """Shape (map, row, column): mg/cm² for an element, else −ln(transmission) or its difference."""
    variances: Image
    """Of each decomposed element's pixels, as a coarse image of the same area."""
    filled: NDArray[np.uint16]
    """Shape (element, column): how many rows could not be decomposed."""
    drift: float
    """Of the open beam from the flats; NaN where none is in view."""


def map_kinds(index: ScanIndex, elements: Sequence[str], wanted: Sequence[str] | None) -> list[MapKind]:
    """The elements, the attenuation and each pair's KES. `wanted` cannot leave out the attenuation."""
    kinds = [MapKind(element, "mg/mL", f"concentration of {element}") for element in elements]
    kinds.append(MapKind(ATTENUATION, "1/cm", "attenuation in all bins together"))
    for number, each in enumerate(index.settings, 1):
        bins = f"{each.low_kev:.4g} to {each.high_kev:.4g} keV - attenuation above {each.high_kev:.4g} keV"
        kinds.append(MapKind(_kes_name(number, index.settings), "1/cm", f"attenuation from {bins}"))
    if wanted is None:
        return kinds
    names = [kind.name for kind in kinds]
    chosen = {ATTENUATION}
    for word in wanted:
        matches = [
            name for name in names if word.casefold() in (name.casefold(), name.split("_")[0].casefold())
        ]
        if not matches:
            raise InputError(f"maps: {not_one_of(word, names)}")
        chosen.update(matches)
    return [kind for kind in kinds if kind.name in chosen]


class ScanFlats:
    """The flat field at any time of a scan, interpolated between its series of flats, for some rows.

    Attributes:
        mask: Of those rows, from the first and last flats of every threshold pair.
    """

    def __init__(self, index: ScanIndex, rows: slice = slice(None)) -> None:
        self._index = index
        self._rows = rows
        # Views come in order, so each pair needs only the flats on either side.
        self.series = lru_cache(maxsize=2 * len(index.settings) + 1)(self._series)
        config = index.config
        self.mask: Mask = np.zeros(config.detector.frame_shape[1:], np.uint8)[rows]
        self._ends = {}
        for settings, takes in zip(index.settings, index.flats, strict=True):
            test = overflow_test(index.run, settings)
            known = known_defects(config.detector.frame_shape, config, test)[rows]
            for take in dict.fromkeys([takes[0], takes[-1]]):
                self._ends[take] = FlatField.of(self._average(take), known)
                self.mask |= self._ends[take].mask

    def frames(self, *takes: Take) -> Generator[Counts]:
        for frame in self._index.run.read_slots(np.concatenate([take.slots for take in takes])):
            yield frame[:, self._rows]

    def around(self, take: Take) -> tuple[FlatField, FlatField, float]:
        """The flats before and after it, but not across a resumption, and how far it lies between them."""
        own = self._index.flats[take.pair]
        own = [flat for flat in own if flat.part == take.part] or own
        position = float(np.interp(take.time_s, [flat.time_s for flat in own], np.arange(len(own))))
        return self.series(own[math.floor(position)]), self.series(own[math.ceil(position)]), position % 1

    def at(self, take: Take) -> FlatField:
        return FlatField.towards(*self.around(take))

    def _average(self, take: Take) -> Average:
        return average(self.frames(take), self._index.experiment.analysis.reject_counter_errors)

    def _series(self, take: Take) -> FlatField:
        flats = self._ends.pop(take, None) or self._average(take)
        return FlatField.masked(flats.mean, self.mask, flats.frames, flats.screened)


class ScanProcessor:
    """Takes a scan's views through the chain, and on to their line integrals.

    Args:
        index: The scan.
        config: Its instrument, with the calibration to use.
        kinds: The maps to make, from `map_kinds`.
        unknowns: What to decompose into, where elements are among them.
        binning: The detector's pixels along the side of one.
        rows: The binned rows to prepare; by default all.
    """

    def __init__(
        self,
        index: ScanIndex,
        config: InstrumentConfig,
        kinds: Sequence[MapKind],
        unknowns: Unknowns | None,
        *,
        binning: int = 1,
        rows: slice | None = None,
    ) -> None:
        self._names = [kind.name for kind in kinds]
        voxel_mm = binning * config.sample_pixel_um / 1000
        low_kev = [each.low_kev for each in index.settings]
        bins_amounts = unknowns is not None and unknowns.composition.has_steep_rim(voxel_mm, low_kev)
        self._binning, self._later_binning = (1, binning) if bins_amounts else (binning, 1)
        self.flats = ScanFlats(index, _detector_rows(config.detector.rows, binning, rows))
        model = map_model(index.experiment, config, index.settings[0].count_mode)
        self.chains = [chain_of(index.experiment, model, each) for each in index.settings]
        flats = [self.flats.at(take) for take in index.turns[0].views[0].takes]
        for settings, flat in zip(index.settings, flats, strict=True):
            if not flat.level.min() > 0:
                raise InputError(f"{index.run.file}: a bin of the flats at {settings.describe()} is empty")
        self._elements = unknowns.composition.elements if unknowns else ()
        self._decomposer = unknowns.decomposer(index.settings, flats, self._binning) if unknowns else None

    def stream(self, views: Sequence[View], threads: int) -> Iterator[Projection]:
        """In order, with only a few views in memory."""
        threads = min(threads, _MAX_THREADS)
        frames = self.flats.frames(*(take for view in views for take in view.takes))
        # The matrices are small, and BLAS's own threads would only spin on the cores that these need.
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool, closing(frames):
            waiting: deque[Future[Projection]] = deque()
            for view in views:
                counts = [list(islice(frames, len(take.slots))) for take in view.takes]
                flats = [self.flats.around(take) for take in view.takes]
                waiting.append(pool.submit(self._project, counts, flats))
                if len(waiting) > 2 * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()

    def _project(
        self, counts: list[list[Counts]], flats: list[tuple[FlatField, FlatField, float]]
    ) -> Projection:
        pairs = [
            chain.from_frames(frames, FlatField.towards(*around), self._binning)
            for chain, frames, around in zip(self.chains, counts, flats, strict=True)
        ]
        images = self._attenuations(pairs)
        variances = np.empty((0, 1, 1), np.float32)
        is_filled = np.empty((0, *pairs[0].counted.shape[1:]), np.float32)
        if self._decomposer is not None:
            amounts = self._decomposer.amounts(pairs)
            images.update(zip(self._elements, amounts.values * _MG_PER_G, strict=True))
            stride = -(-amounts.variances.shape[2] // _VARIANCE_COLUMNS)
            variances = (
                amounts.variances[:, :: 2 * stride, stride // 2 :: stride]
                * (_MG_PER_G / self._later_binning) ** 2
            )
            is_filled = amounts.is_filled.astype(np.float32)
        drifts = [pair.open_beam.drift for pair in pairs if pair.open_beam.drift is not None]
        drift = float(np.mean(drifts)) if drifts else math.nan
        filled = np.count_nonzero(binned(is_filled, self._later_binning), axis=1).astype(np.uint16)
        maps = binned(np.array([images[name] for name in self._names]), self._later_binning)
        return Projection(maps, variances, filled, drift)

    def _attenuations(self, pairs: list[Transmission]) -> dict[str, Image]:
        """With dead time and pile-up corrected. The decomposition has them in its model instead."""
        images = {}
        for number, pair in enumerate(pairs, 1):
            name = _kes_name(number, pairs)
            if name in self._names:
                low, high = pair.logs(pair.corrected)
                images[name] = high - low
        counts = [float(pair.open_counts.sum()) for pair in pairs]
        total = sum(pair.total * (own / sum(counts)) for pair, own in zip(pairs, counts, strict=True))
        flat_counts = float(sum(pair.flat_counts.sum() for pair in pairs))
        images[ATTENUATION] = -unbiased_log(np.asarray(total), sum(counts), flat_counts)
        return images


def _kes_name(number: int, pairs: Sized) -> str:
    return "KES" if len(pairs) == 1 else f"KES_{number}"


def _detector_rows(size: int, binning: int, rows: slice | None) -> slice:
    bins = binned_size(size, binning)
    first, stop, _ = (rows or slice(None)).indices(bins)
    skipped = (size - bins * binning) // 2
    return slice(skipped + first * binning, skipped + stop * binning)


def first_view(run: RunFile) -> Arrays:
    """The mask, and the first view's transmission in each bin: `LOW_1`, `HIGH_1`, `LOW_2` and so on."""
    index = ScanIndex(run)
    processor = ScanProcessor(index, index.config, [], None)
    flats = processor.flats
    arrays: Arrays = {"mask": flats.mask}
    for number, (chain, take) in enumerate(
        zip(processor.chains, index.turns[0].views[0].takes, strict=True), 1
    ):
        low, high = chain.from_frames(flats.frames(take), flats.at(take)).counted
        arrays[f"images/LOW_{number}"] = low
        arrays[f"images/HIGH_{number}"] = high
    return arrays


def times_s(index: ScanIndex) -> list[float]:
    """Of the middle of each radiograph, from the first."""
    middles_s = [turn.views[0].takes[0].time_s for turn in index.turns]
    return [middle_s - middles_s[0] for middle_s in middles_s]


def series_images(index: ScanIndex) -> Iterator[tuple[dict[str, Image], float]]:
    """ABS and KES at each time, with defects filled in, and the drift that they were normalised for."""
    processor = ScanProcessor(index, index.config, map_kinds(index, (), None), None)
    for projection in processor.stream([turn.views[0] for turn in index.turns], threads=1):
        attenuation, kes = projection.images
        yield {"ABS": np.exp(-attenuation), "KES": kes}, projection.drift
