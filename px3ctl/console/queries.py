"""Everything that a page can ask. Nothing here changes anything, and any page may ask it."""

from __future__ import annotations

import math
import struct
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from starlette.datastructures import QueryParams

from px3ctl.config.region import Region, check_regions
from px3ctl.config.schema import confined_to, validate
from px3ctl.console.desk import Desk
from px3ctl.console.feed import Snapshot
from px3ctl.errors import InputError
from px3ctl.procedures.align import preview_settings
from px3ctl.radiography.live import IMAGES
from px3ctl.reconstruction.live import GrowingScan
from px3ctl.report.alignment import exposure_facts
from px3ctl.report.comparison import compare
from px3ctl.screening.analysis import GrowingScreening
from px3ctl.storage.catalog import Filter, catalog_of, list_runs
from px3ctl.storage.output import to_json

_MAX_COMPARED = 8


def packed(header: dict[str, Any], *images: NDArray[Any]) -> bytes:
    """The length of a JSON header, the header, and then the images as float32."""
    text = to_json(header | {"shapes": [image.shape for image in images]}).encode()
    text += b" " * (-len(text) % 4)  # a browser reads floats only at multiples of four bytes
    pixels = [np.ascontiguousarray(image, "<f4").data for image in images]
    return b"".join([struct.pack("<I", len(text)), text, *pixels])


class Queries:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._growing: tuple[Path, int, GrowingScan | GrowingScreening] | None = None
        self._growth_lock = threading.Lock()

    def experiment(self, query: QueryParams) -> dict[str, Any]:
        return self._desk.editor.state()

    def files(self, query: QueryParams) -> dict[str, Any]:
        return {"files": self._desk.folder.toml_files()}

    def plan(self, query: QueryParams) -> dict[str, Any]:
        desk = self._desk
        experiment = desk.editor.experiment
        voltage_kv = round(_number(query, "voltage_kv")) if "voltage_kv" in query else None
        try:
            overview = desk.planner.overview(experiment, query.get("modality", ""), voltage_kv)
        except InputError as error:
            return {"error": desk.editor.locate(error)}
        return overview | {"live": asdict(preview_settings(desk.planner.optimum(experiment).best, None))}

    def pair(self, query: QueryParams) -> dict[str, Any]:
        thresholds_kev = (_number(query, "low_kev"), _number(query, "high_kev"))
        voltage_kv = round(_number(query, "voltage_kv"))
        desk = self._desk
        return desk.planner.pair(
            desk.editor.experiment, query.get("modality", "KES"), voltage_kv, thresholds_kev
        )

    def image(self, query: QueryParams) -> bytes:
        name = query.get("name", "low")
        if name not in IMAGES:
            raise InputError(f"name: {name!r} is not one of {', '.join(IMAGES)}")
        snapshot = self._snapshot()
        with snapshot.lock:
            shown = name if snapshot.view.flat is not None or name == "high" else "low"
            image = snapshot.view.image(shown)
            exposure = snapshot.exposure
        shot = snapshot.shot
        header = {
            "number": snapshot.number,
            "settings": shot.settings.describe(),
            "kind": shot.kind,
            "lacks_flats": shown != name,
            "angle_deg": shot.angle_deg,
            "averaged": len(snapshot.frames),
            "pixel_um": snapshot.conditions.config.sample_pixel_um,
            "facts": exposure_facts(exposure),
            "warnings": exposure.warnings,
        }
        return packed(header, image)

    def cnr(self, query: QueryParams) -> dict[str, Any]:
        """Of two regions, in the latest image."""
        snapshot = self._snapshot()
        regions = {side: self._region(query, side) for side in ("first", "second")}
        check_regions(regions, snapshot.total.shape, "regions")
        with snapshot.lock:
            measured = snapshot.cleaned_view.cnr(*regions.values())
        return {"frames": len(snapshot.frames), "cnr": [[name, str(cnr)] for name, cnr in measured.items()]}

    def growth(self, query: QueryParams) -> bytes:
        """What the latest scan or screening has gathered so far."""
        file = self._desk.latest_file
        if file is None or file.stem not in ("scan", "screen") or not file.exists():
            return packed({"kind": ""})
        with self._growth_lock:
            identity = (file, file.stat().st_ino)  # resuming replaces the file
            if self._growing is None or self._growing[:2] != identity:
                self._growing = (*identity, self._begin_growing(file))
            growing = self._growing[2]
            growing.update()
            if isinstance(growing, GrowingScreening):
                return packed({"kind": "screen", **growing.state()})
            header = {"kind": "scan", "views": growing.views, "voxel_um": growing.voxel_um}
            header["axis_offset_px"] = self._desk.axis_offset_px
            return packed(header, *growing.images())

    def runs(self, query: QueryParams) -> dict[str, Any]:
        folder = self._desk.folder
        if "file" in query:
            catalog = catalog_of([folder.path(query["file"], ".h5")], Filter())
        else:
            catalog = list_runs(folder.root, Filter())
        runs = [
            vars(entry)
            | {"file": folder.name(entry.file), "has_report": entry.file.with_suffix(".html").exists()}
            for entry in catalog.entries
        ]
        return {"runs": runs, "unreadable": [folder.name(path) for path in catalog.unreadable]}

    def compare(self, query: QueryParams) -> dict[str, Any]:
        names = query.getlist("file")
        if not 2 <= len(names) <= _MAX_COMPARED:
            raise InputError(f"choose 2 to {_MAX_COMPARED} runs")
        comparison = compare([self._desk.open_run(name) for name in names], names)
        return {"tables": [vars(table) for table in comparison.tables()]}

    def report(self, query: QueryParams) -> str:
        """The HTML beside a run file, or for an unfinished one a page made now."""
        from px3ctl.report.document import run_html

        run = self._desk.open_run(query.get("file", ""))
        page = self._desk.folder.path(str(run.report), ".html")
        return page.read_text("utf-8", errors="replace") if page.is_file() else run_html(run)

    def _region(self, query: QueryParams, side: str) -> Region:
        """By its text, or by its name in the experiment: a mask's text is too long for an address."""
        name = query.get(f"{side}_of")
        if name is None:
            root = self._desk.folder.root
            with confined_to(root):
                return validate(Region, query.get(side, ""), side, root)
        regions = self._desk.editor.experiment.analysis.regions
        if name not in regions:
            raise InputError(f"{side}_of: {name!r} has no region")
        return regions[name]

    def _begin_growing(self, file: Path) -> GrowingScan | GrowingScreening:
        if file.stem == "scan":
            return GrowingScan(file, self._desk.axis_offset_px or 0.0)
        return GrowingScreening(file)

    def _snapshot(self) -> Snapshot:
        snapshot = self._desk.feed.latest
        if snapshot is None:
            raise InputError("there is no image yet")
        return snapshot


def _number(query: QueryParams, name: str) -> float:
    try:
        value = float(query.get(name, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name}: must be a number")
    return value
