"""The stages of a reconstruction: prepare each turn, find its axis, back-project its slabs, and measure."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.monitor import Monitor
from px3ctl.physics.grid import Floats
from px3ctl.processing.decomposition import filled_warning
from px3ctl.processing.geometry import Cone, Orbit, Pixels, binning_shift
from px3ctl.radiography.expectation import PILED_UP
from px3ctl.reconstruction import fdk, noise, warnings
from px3ctl.reconstruction.basis_materials import Unknowns
from px3ctl.reconstruction.projections import ScanProcessor, map_kinds
from px3ctl.reconstruction.regions import Overview, Zone, fullest_slice, given_zone, measure
from px3ctl.reconstruction.request import Grid, Piece, Request
from px3ctl.reconstruction.sinograms import Sinograms
from px3ctl.storage import volume
from px3ctl.storage.runfile import export_facts
from px3ctl.storage.scan_index import ScanIndex
from px3ctl.storage.tiff import TiffStack, tiff_stack
from px3ctl.storage.volume import ATTENUATION, MapKind

VOLUME_FILE = "volume.h5"
_OVERLAY = "overlay"
_FEWEST_ROWS = 48  # of the detector, for the axis and the rings
_TILT_ALLOWANCE_DEG = 1.5


@dataclass(frozen=True)
class _Done:
    """What one turn has shown."""

    piece: Piece
    cone: Cone
    variances: noise.VarianceMap
    drifts: Floats
    filled_rays: NDArray[np.uint64]
    """For each decomposed element."""
    rays: int


class Reconstruction:
    """Checks everything that it can when it is made. `write` does the work.

    Raises:
        InputError: The request does not suit the scan.
    """

    def __init__(
        self, index: ScanIndex, config: InstrumentConfig, request: Request, monitor: Monitor
    ) -> None:
        self._index = index
        self._config = config
        self._request = request
        self._monitor = monitor
        self._threads = request.threads or fdk.cores()
        if max(np.ptp(turn.angles_deg) for turn in index.turns) == 0:
            raise InputError(f"{index.run.file}: all its views are at one angle")
        self.grid = Grid(index, request)
        elements = index.experiment.search.elements if request.elements is None else request.elements
        self.kinds = map_kinds(index, elements, request.maps)
        self._elements = [kind.name for kind in self.kinds if kind.is_element]
        self._unknowns = Unknowns.of(index, config, elements) if self._elements else None
        self._decomposed = elements if self._elements else ()
        self._zones = [given_zone(name, text, self.grid.shape) for name, text in request.regions.items()]
        self._pieces = [self.grid.pieces(time) for time in range(self.grid.times)]
        if (
            request.axis_offset_px is not None
            and abs(request.axis_offset_px) > 0.45 * config.detector.columns
        ):
            raise InputError(
                f"axis_offset_px: {request.axis_offset_px:g} from the centre is off the detector"
            )
        self._warnings = list(self._unknowns.warnings if self._unknowns else ())
        self._warnings += warnings.of_scan(index, self.grid)
        self._excess = dict.fromkeys(self._elements, 0.0)
        self._done: list[_Done] = []
        self._previews: dict[str, Pixels] = {}
        self._overview = Overview([kind.name for kind in self.kinds], self.grid.shape, self.grid.times)

    @property
    def file_names(self) -> list[str]:
        tiffs = [self._tiff_name(kind, time) for time in range(self.grid.times) for kind in self.kinds]
        return [*tiffs, VOLUME_FILE]

    @property
    def disk_bytes(self) -> int:
        """For the volumes, twice, and for one turn's line integrals."""
        grid = self.grid
        rows = max(len(range(grid.cone.rows)[self._rows(piece)]) for piece in self._pieces[0])
        scratch = self._index.projections * rows * grid.cone.columns
        return 4 * len(self.kinds) * (2 * grid.times * math.prod(grid.shape) + scratch)

    def write(self, folder: Path) -> None:
        grid = self.grid
        pieces = [piece for own in self._pieces for piece in own]
        on_view = self._counter("views", sum(len(piece.turn.views) for piece in pieces))
        work = sum(piece.count * len(piece.turn.views) for piece in pieces) * len(self.kinds)
        on_work = self._counter("back-projection, %", work, as_percent=True)
        with (
            threadpool_limits(1),  # BLAS's own threads would only spin on the cores that ours need
            h5py.File(folder / VOLUME_FILE, "w") as file,
            tempfile.TemporaryFile(dir=folder) as scratch,
        ):
            voxel_um = 1000 * grid.cone.voxel_mm
            datasets = volume.lay_out(file, self._index.run.title, self.kinds, self._axes(), voxel_um)
            for time, own in enumerate(self._pieces):
                with ExitStack() as stack:
                    tiffs = [stack.enter_context(self._tiff(folder, kind, time)) for kind in self.kinds]
                    for piece in own:
                        for which, z, image in self._slices(piece, scratch, on_view, on_work):
                            name = self.kinds[which].name
                            tiffs[which].write(z, image)
                            datasets[name][self._at(time, z)] = image
                            self._overview.add(name, z, image)
                            if name in self._excess:
                                self._excess[name] = max(
                                    self._excess[name], warnings.excess_in(name, image), key=abs
                                )
            zones = self._zones or self._overview.zones(self._elements)
            regions = self._measured(zones, datasets)
            summary = self._summary(zones, regions)
            volume.write_record(file, summary, self._previews | self._sections(summary["sections"]))

    def _slices(
        self, piece: Piece, scratch: IO[bytes], on_view: Callable[[int], None], on_work: Callable[[int], None]
    ) -> Iterator[tuple[int, int, Pixels]]:
        """The number of the map, the number of the slice, and the slice."""
        orbit = Orbit(piece.turn.angles_deg)
        sinograms = self._prepared(piece, orbit, scratch, on_view)
        cone = self._with_axis(sinograms)
        self._warnings += warnings.of_turn(sinograms, cone, orbit)
        sinograms.suppress_rings(self._request.rings, self._seam())
        variances = noise.variance_map(sinograms, cone, orbit, piece, self._request.filter)
        rows = sinograms.rows.stop - sinograms.rows.start
        filled = np.stack(sinograms.filled, axis=1)
        self._done.append(
            _Done(
                piece,
                cone,
                variances,
                sinograms.drifts,
                filled.sum(axis=(1, 2)),
                len(orbit) * rows * cone.columns,
            )
        )
        for element, by_view in zip(self._decomposed, filled, strict=True):
            if by_view.any():
                self._previews.setdefault(f"{element}_filled", by_view / np.float32(rows))
        solver = fdk.Fdk(cone, orbit, self._request.filter, self._threads)
        depth = fdk.slab_slices(cone)
        for which, kind in enumerate(self.kinds):
            self._previews.setdefault(f"{kind.name}_sinogram", sinograms.preview(which))
            for first in range(0, piece.count, depth):
                count = min(depth, piece.count - first)
                slab = solver.slab(sinograms.reader(which), piece.first_z + first, count, on_work)
                for z, image in enumerate(slab, piece.first + first):
                    yield which, z, image

    def _prepared(
        self, piece: Piece, orbit: Orbit, scratch: IO[bytes], on_view: Callable[[int], None]
    ) -> Sinograms:
        rows = self._rows(piece)
        grid = self.grid
        processor = ScanProcessor(
            self._index, self._config, self.kinds, self._unknowns, binning=grid.binning, rows=rows
        )
        if self._index.experiment.analysis.correct_pile_up and not all(c.dead_time for c in processor.chains):
            self._warnings.append(f"the attenuation and KES are not corrected for dead time: {PILED_UP}")
        guide = [kind.name for kind in self.kinds].index(ATTENUATION)
        sinograms = Sinograms(scratch, len(self.kinds), guide, grid.cone, rows, orbit)
        for projection in processor.stream(piece.turn.views, self._threads):
            sinograms.add(projection)
            on_view(1)
        return sinograms

    def _rows(self, piece: Piece) -> slice:
        """The binned rows that a piece needs, whatever the tilt turns out to be."""
        tilt_deg = max(abs(self._request.axis_tilt_deg or 0), _TILT_ALLOWANCE_DEG)
        cone = replace(self.grid.cone, axis_tilt_deg=tilt_deg)
        needed = fdk.on_detector(cone, fdk.rows_needed(cone, piece.first_z, piece.count))
        count = min(max(needed.stop - needed.start, -(-_FEWEST_ROWS // self.grid.binning)), cone.rows)
        first = min(max((needed.start + needed.stop - count) // 2, 0), cone.rows - count)
        return slice(first, first + count)

    def _with_axis(self, sinograms: Sinograms) -> Cone:
        """What is given is used; the rest is found."""
        request = self._request
        offset = None
        tilt_deg = request.axis_tilt_deg
        if request.axis_offset_px is not None:
            offset = (request.axis_offset_px - self._shift_px()) / self.grid.binning
        found = sinograms.find_axis() if offset is None or tilt_deg is None else None
        if offset is None:
            self._warnings += warnings.of_axis(found)
            offset = found.offset if found else 0.0
        if tilt_deg is None:
            tilt_deg = found.tilt_deg if found else 0.0
        return replace(self.grid.cone, axis_offset=offset, axis_tilt_deg=tilt_deg)

    def _shift_px(self) -> float:
        return binning_shift(self._config.detector.columns, self.grid.binning)

    def _seam(self) -> list[int]:
        """Its binned columns."""
        detector = self._config.detector
        skipped = (detector.columns - self.grid.cone.columns * self.grid.binning) // 2
        return sorted({(column - skipped) // self.grid.binning for column in detector.seam_columns})

    def _counter(self, task: str, total: int, *, as_percent: bool = False) -> Callable[[int], None]:
        done = 0

        def count(more: int) -> None:
            nonlocal done
            done += more
            self._monitor.report(task, *((100 * done // total, 100) if as_percent else (done, total)))

        return count

    def _times_s(self) -> list[float]:
        """The middle of each volume's views, from the first view of all."""
        start_s = self._index.turns[0].views[0].takes[0].time_s
        by_time = (
            [view.takes[0].time_s for piece in own for view in piece.turn.views] for own in self._pieces
        )
        return [float(np.mean(times_s)) - start_s for times_s in by_time]

    def _axes(self) -> dict[str, Floats]:
        across_mm = self.grid.cone.u * self.grid.cone.voxel_mm
        axes = {"z": self.grid.z_mm, "y": across_mm, "x": across_mm}
        return {"time": np.array(self._times_s()), **axes} if self.grid.times > 1 else axes

    def _at(self, time: int, z: int) -> tuple[int, ...]:
        return (time, z) if self.grid.times > 1 else (z,)

    def _tiff_name(self, kind: MapKind, time: int) -> str:
        digits = max(len(str(self.grid.times)), 3)
        return kind.stem + (f"_t{time + 1:0{digits}}" if self.grid.times > 1 else "") + ".tif"

    def _tiff(self, folder: Path, kind: MapKind, time: int) -> AbstractContextManager[TiffStack]:
        voxel_um = 1000 * self.grid.cone.voxel_mm
        settings = self._index.settings[0]
        origin = {"voltage_kv": settings.voltage_kv, "current_ua": settings.current_ua, "voxel_um": voxel_um}
        return tiff_stack(
            folder / self._tiff_name(kind, time),
            self.grid.shape,
            voxel_um,
            kind.quantity,
            unit=kind.unit,
            facts=export_facts(
                self._index.run, origin | {"calibrated": self._config.calibration is not None}
            ),
            spacing_um=voxel_um,
            oversize="imagej",
        )

    def _measured(self, zones: list[Zone], datasets: dict[str, h5py.Dataset]) -> list[dict[str, Any]]:
        """Each zone at each time."""
        depth = self.grid.shape[0]
        on_slice = self._counter("slices measured", depth * self.grid.times)

        def slices(time: int) -> Iterator[dict[str, Pixels]]:
            for z in range(depth if zones else 0):
                yield {name: dataset[self._at(time, z)] for name, dataset in datasets.items()}
                on_slice(1)

        return [
            {"name": zone.name, "time": time, "centre": dict(zip("zyx", zone.centre, strict=True)), **figures}
            for time in range(self.grid.times)
            for zone, figures in zip(zones, measure(zones, slices(time)), strict=True)
        ]

    def _sections(self, places: dict[str, dict[str, int]]) -> dict[str, Pixels]:
        """Of the overview: three through each map's own place, and all maps at one height for the overlay."""
        previews = {}
        for name, overview in self._overview.maps.items():
            z, y, x = self._in_overview(places[name])
            previews[f"{name}_xy"] = overview[z]
            previews[f"{name}_xz"] = overview[:, y]
            previews[f"{name}_yz"] = overview[:, :, x]
            previews[f"{name}_overlay"] = overview[self._in_overview(places[_OVERLAY])[0]]
        return previews

    def _in_overview(self, place: dict[str, int]) -> list[int]:
        shape = self._overview.maps[ATTENUATION].shape
        sides = zip("zyx", self._overview.scale, shape, strict=True)
        return [min(place[axis] // step, size - 1) for axis, step, size in sides]

    def _places(self, zones: list[Zone]) -> dict[str, dict[str, int]]:
        """For each map, a voxel in the element's largest feature, or else in the overlay's slice."""
        z, y, x = (size // 2 for size in self.grid.shape)
        places = {_OVERLAY: [fullest_slice(zones, self.grid.shape[0]) if self._elements else z, y, x]}
        for kind in self.kinds:
            own = next((zone for zone in zones if zone.element == kind.name), None)
            places[kind.name] = own.inner_voxel if own else places[_OVERLAY]
        return {name: dict(zip("zyx", place, strict=True)) for name, place in places.items()}

    def _sigmas(self, zones: list[Zone]) -> dict[str, float]:
        """In what is rich in each element; where nothing is, in all the regions."""
        if self._unknowns is None:
            return {}
        maps = [done.variances for done in self._done]
        found = self._overview.zones(self._elements) if self._zones else zones
        sigmas = {}
        for number, element in enumerate(self._unknowns.composition.elements):
            if element in self._elements:
                rich = [zone for zone in found if zone.element == element]
                sigmas[element] = noise.sigma_in(maps, number, rich or found, self.grid.cone.columns)
        return sigmas

    def _summary(self, zones: list[Zone], regions: list[dict[str, Any]]) -> dict[str, Any]:
        grid = self.grid
        run = self._index.run
        turns = [
            {
                "time": done.piece.turn.time,
                "vertical_mm": done.piece.turn.vertical_mm,
                "views": len(done.piece.turn.views),
                "axis_offset_px": done.cone.axis_offset * grid.binning + self._shift_px(),
                "axis_tilt_deg": done.cone.axis_tilt_deg,
            }
            for done in self._done
        ]
        files = {
            kind.name: [self._tiff_name(kind, time) for time in range(grid.times)] for kind in self.kinds
        }
        sigmas = self._sigmas(zones)
        rays = sum(done.rays for done in self._done)
        filled = dict(
            zip(
                self._decomposed,
                np.sum([done.filled_rays for done in self._done], axis=0).tolist(),
                strict=True,
            )
        )
        found = [*self._warnings, *warnings.of_drift(np.concatenate([done.drifts for done in self._done]))]
        for element in self._elements:
            found += [filled_warning(f"the amount of {element}", filled[element], rays)] * bool(
                filled[element]
            )
            found += warnings.of_excess(element, self._excess[element])
        found += warnings.of_regions(regions, self._elements)
        return {
            "source": str(run.file),
            "simulated": run.simulated,
            "calibrated": self._config.calibration is not None,
            "voxel_um": 1000 * grid.cone.voxel_mm,
            "binning": grid.binning,
            "shape": list(grid.shape),
            "slices": [grid.slices.start, grid.slices.stop],
            "times_s": self._times_s(),
            "filter": self._request.filter,
            "rings": self._request.rings,
            "axis_offset_px": float(np.median([turn["axis_offset_px"] for turn in turns])),
            "axis_tilt_deg": float(np.median([turn["axis_tilt_deg"] for turn in turns])),
            "axis_given": self._request.axis_offset_px is not None,
            "turns": turns,
            "bases": list(self._unknowns.bases) if self._unknowns else [],
            "sigma_mg_ml": sigmas,
            "rays": rays,
            "filled_rays": {element: filled[element] for element in self._elements},
            "maps": {
                k.name: {"unit": k.unit, "quantity": k.quantity, "files": files[k.name]} for k in self.kinds
            },
            "regions": regions,
            "sections": self._places(zones),
            "preview_binning": list(self._overview.scale),
            "warnings": list(dict.fromkeys(found)),
        }
