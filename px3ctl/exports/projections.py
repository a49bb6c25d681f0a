"""Exporting a scan's projections, as NXtomo or as TIFF stacks."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from px3ctl.monitor import Monitor
from px3ctl.processing.averaging import average
from px3ctl.processing.bad_pixels import filled
from px3ctl.processing.outliers import Image
from px3ctl.reconstruction.basis_materials import Unknowns
from px3ctl.reconstruction.projections import ScanFlats, ScanProcessor, map_kinds
from px3ctl.storage.nxtomo import TomoEntry, add_entry
from px3ctl.storage.output import check_output, to_json, whole_file, write_csv, write_text
from px3ctl.storage.runfile import export_facts
from px3ctl.storage.scan_index import ScanIndex, Take, Turn
from px3ctl.storage.tiff import tiff_stack

log = logging.getLogger(__name__)

BINS: tuple[Literal["low", "high"], ...] = ("low", "high")
_MG_PER_G = 1000


@dataclass(frozen=True)
class _Shown:
    """One image of a stack."""

    take: Take
    is_flat: bool
    angle_deg: float


class ScanExport:
    """One mean image a step. Counter errors are left out and defects filled in: tools tolerate neither."""

    def __init__(self, index: ScanIndex, monitor: Monitor) -> None:
        self._index = index
        self._monitor = monitor
        self._flats = ScanFlats(index)
        self._shape = index.config.detector.frame_shape[1:]
        self._elements = index.experiment.search.elements
        self._parts = [(turn, pair) for turn in index.turns for pair in range(len(index.settings))]
        self._done = 0
        self._images = sum(len(self._shown(turn, pair)) for turn, pair in self._parts)
        self._total = self._images
        if index.run.state != "complete":
            log.warning("%s: the scan is unfinished; it has %d projections", index.run.file, index.views)

    def write_nxtomo(self, out: Path) -> list[Path]:
        index = self._index
        path = out / "scan.nx"
        self._total += index.views * bool(self._elements)
        check_output(out, [path.name], self._bytes(2 * self._images + len(self._elements) * index.views))
        processor = self._processor()
        with whole_file(path) as partial, h5py.File(partial, "w") as file:
            file.attrs["creator"] = "px3ctl"
            for turn, pair in self._parts:
                self._add_bins(file, turn, pair)
            if processor is not None:
                for turn in index.turns:
                    self._add_elements(file, turn, processor)
        return [path]

    def write_tiffs(self, out: Path) -> list[Path]:
        index = self._index
        names = [name for turn, pair in self._parts for name in self._tiff_names(turn, pair).values()]
        angle_names = [f"angles{self._turn_suffix(turn)}.csv" for turn in index.turns]
        names += [*angle_names, "settings.json"]
        check_output(out, names, self._bytes(2 * self._images))
        for turn, pair in self._parts:
            self._write_bins(out, turn, pair)
        for turn, name in zip(index.turns, angle_names, strict=True):
            write_csv(out / name, ["projection", "angle_deg"], enumerate(turn.angles_deg))
        facts = export_facts(index.run, asdict(index.settings[0]))
        if len(index.settings) > 1:
            facts = export_facts(index.run, {"exposures": [asdict(each) for each in index.settings]})
        write_text(out / names[-1], to_json(facts, indent=2) + "\n")
        return [out / name for name in names]

    def _bytes(self, images: int) -> int:
        return 4 * images * self._shape[0] * self._shape[1]

    def _turn_suffix(self, turn: Turn) -> str:
        experiment = self._index.experiment
        time = f"_t{turn.time + 1}" * (experiment.series.count > 1)
        return time + f"_z{turn.height + 1}" * (experiment.scan.heights > 1)

    def _name(self, bin_name: str, turn: Turn, pair: int) -> str:
        return bin_name + f"_{pair + 1}" * (len(self._index.settings) > 1) + self._turn_suffix(turn)

    def _tiff_names(self, turn: Turn, pair: int) -> dict[tuple[str, bool], str]:
        return {
            (name, is_flat): f"{self._name(name, turn, pair)}_{'flats' if is_flat else 'projections'}.tif"
            for name in BINS
            for is_flat in (False, True)
        }

    def _shown(self, turn: Turn, pair: int) -> list[_Shown]:
        """A turn's views in order, with the flats among and around them, at the angle of the next view."""
        takes = [view.takes[pair] for view in turn.views]
        slots = [take.slots[0] for take in takes]
        flats = self._index.flats[pair]
        first, stop = np.searchsorted([flat.slots[0] for flat in flats], [slots[0], slots[-1]])
        shown = [_Shown(take, False, take.angle_deg) for take in takes]
        for flat in flats[max(first - 1, 0) : stop + 1]:
            following = min(int(np.searchsorted(slots, flat.slots[0])), len(takes) - 1)
            shown.append(_Shown(flat, True, takes[following].angle_deg))
        return sorted(shown, key=lambda each: each.take.slots[0])

    def _means(self, shown: list[_Shown]) -> Iterator[Image]:
        flats = self._flats
        for each in shown:
            flat = flats.series(each.take) if each.is_flat else flats.at(each.take)
            counts = filled(flat.mean.copy())
            if not each.is_flat:
                counts *= filled(flat.divide(average(flats.frames(each.take), flat.screened, flat.mean).mean))
            yield counts
            self._count()

    def _count(self) -> None:
        self._done += 1
        self._monitor.report("steps", self._done, self._total)

    def _vertical_mm(self, turn: Turn) -> float | None:
        return turn.vertical_mm if self._index.experiment.scan.vertical_mm else None

    def _add_bins(self, file: h5py.File, turn: Turn, pair: int) -> None:
        shown = self._shown(turn, pair)
        stacks = []
        for name in BINS:
            entry = TomoEntry(
                name=self._name(name, turn, pair),
                quantity=f"{name} bin",
                unit="counts",
                is_flat=np.array([each.is_flat for each in shown]),
                angle_deg=np.array([each.angle_deg for each in shown]),
                settings=self._index.settings[pair],
                bin=name,
                mask=self._flats.mask,
                vertical_mm=self._vertical_mm(turn),
            )
            stacks.append(add_entry(file, self._index, entry))
        for number, frame in enumerate(self._means(shown), 1):
            for stack, image in zip(stacks, frame, strict=True):
                stack[number] = image

    def _processor(self) -> ScanProcessor | None:
        index = self._index
        if not self._elements:
            return None
        unknowns = Unknowns.of(index, index.config, self._elements)
        for warning in unknowns.warnings:
            log.warning("%s", warning)
        return ScanProcessor(index, index.config, map_kinds(index, self._elements, self._elements), unknowns)

    def _add_elements(self, file: h5py.File, turn: Turn, processor: ScanProcessor) -> None:
        """As transmissions under a flat of ones, so that a tool's usual logarithm gives g/cm²."""
        angles_deg = np.array([turn.angles_deg[0], *turn.angles_deg])
        stacks = []
        for element in self._elements:
            entry = TomoEntry(
                name=element + self._turn_suffix(turn),
                quantity=f"exp(-projected amount of {element} in g/cm2)",
                unit="1",
                is_flat=np.arange(angles_deg.size) == 0,
                angle_deg=angles_deg,
                settings=self._index.settings[0],
                mask=self._flats.mask,
                vertical_mm=self._vertical_mm(turn),
            )
            stacks.append(add_entry(file, self._index, entry))
            stacks[-1][1] = np.ones(self._shape, np.float32)
        for number, projection in enumerate(processor.stream(turn.views, threads=1), 2):
            for stack, image in zip(stacks, projection.images, strict=False):
                stack[number] = np.exp(-image / _MG_PER_G)
            self._count()

    def _write_bins(self, out: Path, turn: Turn, pair: int) -> None:
        index = self._index
        shown = self._shown(turn, pair)
        facts = export_facts(index.run, asdict(index.settings[pair]))
        pixel_um = index.config.sample_pixel_um
        with ExitStack() as files:
            stacks = {}
            for (name, is_flat), file_name in self._tiff_names(turn, pair).items():
                shape = sum(each.is_flat == is_flat for each in shown), *self._shape
                kind = "flats" if is_flat else "projections"
                quantity = f"{kind}, mean counts of one frame in the {name} bin"
                stack = tiff_stack(out / file_name, shape, pixel_um, quantity, unit="counts", facts=facts)
                stacks[name, is_flat] = files.enter_context(stack)
            written = {False: 0, True: 0}
            for each, frame in zip(shown, self._means(shown), strict=True):
                for name, image in zip(BINS, frame, strict=True):
                    stacks[name, each.is_flat].write(written[each.is_flat], image)
                written[each.is_flat] += 1
