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

from px3ctl.api.plan import Optimum, optimize
from px3ctl.config.experiment import Experiment
from px3ctl.config.region import Region, check_regions
from px3ctl.config.schema import confined_to, validate
from px3ctl.config.settings import Settings
from px3ctl.console.controller import Controller
from px3ctl.console.feed import Snapshot
from px3ctl.console.live import LiveView
from px3ctl.errors import InputError
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV, Floats
from px3ctl.planning.cnr.optimizer import find_optimum
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.plan import Plan
from px3ctl.procedures.align import Centring, preview_settings
from px3ctl.radiography.live import IMAGES
from px3ctl.reconstruction.live import GrowingScan
from px3ctl.report.alignment import centring_facts, exposure_facts
from px3ctl.report.comparison import compare
from px3ctl.report.text import optimum_facts
from px3ctl.screening.analysis import GrowingScreening
from px3ctl.storage.catalog import Filter, catalog_of, list_runs
from px3ctl.storage.output import to_json

QUERIES = ("experiment", "files", "plan", "pair", "cnr", "growth", "runs", "compare", "report")
"""The methods of `Queries` that have an address. `image` has a route of its own, which waits for a frame."""
_MAX_COMPARED = 8
_STRIDE = 2  # of the energy grid
_FREE = {"operator": True, "notes": True, "tags": True, "analysis": {"regions"}, "sample": {"name"}}


def packed(header: dict[str, Any], *images: NDArray[Any]) -> bytes:
    """The length of a JSON header, the header, and then the images as float32."""
    text = to_json(header | {"shapes": [image.shape for image in images]}).encode()
    text += b" " * (-len(text) % 4)  # a browser reads floats only at multiples of four bytes
    pixels = [np.ascontiguousarray(image, "<f4").data for image in images]
    return b"".join([struct.pack("<I", len(text)), text, *pixels])


class Queries:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._planned: tuple[dict[str, Any], Optimum] | None = None
        self._plan_lock = threading.Lock()
        self._growing: tuple[Path, int, GrowingScan | GrowingScreening] | None = None
        self._growth_lock = threading.Lock()

    def state(self, page: str) -> dict[str, Any]:
        """What a page's socket is sent, five times a second."""
        controller = self._controller
        activity = controller.activity
        question = activity and activity.question
        centring = controller.centring
        latest = controller.feed.latest
        return {
            "instrument": controller.config.name,
            "simulated": controller.config.is_simulated,
            "role": controller.pages.role(page),
            "connected": controller.session is not None,
            "beam": controller.beam,
            "readings": dict(controller.readings),
            "notice": vars(controller.notice),
            "activity": activity and activity.state(),
            "question": question and {"id": question.id, "text": question.text, "emits": question.emits},
            "live": asdict(activity.settings) if isinstance(activity, LiveView) else None,
            "averaged": controller.feed.averaged,
            "frame": latest.number if latest else 0,
            "centring": centring and _centring_state(centring),
            "experiment": controller.editor.draft.version,
            "file": controller.latest_file and controller.folder.name(controller.latest_file),
        }

    def experiment(self, query: QueryParams) -> dict[str, Any]:
        return self._controller.editor.state()

    def files(self, query: QueryParams) -> dict[str, Any]:
        return {"files": self._controller.folder.toml_files()}

    def plan(self, query: QueryParams) -> dict[str, Any]:
        """The plan, with the CNR map of one modality at one voltage; by default the plan's own."""
        editor = self._controller.editor
        experiment = editor.experiment
        voltage_kv = round(_number(query, "voltage_kv")) if "voltage_kv" in query else None
        try:
            optimum = self._optimum(experiment)
            shown = (optimum.by_modality | optimum.alternatives).get(query.get("modality", ""), optimum.best)
            return {
                "facts": optimum_facts(optimum),
                "warnings": optimum.warnings,
                "best": asdict(optimum.best),
                "shown": asdict(shown),
                "map": _map(optimum, shown, voltage_kv),
                "edges": [[edge.symbol, edge.energy_kev] for edge in experiment.sample.k_edges(0, MAX_KEV)],
                "spectra": self._spectra(experiment, shown),
                "live": asdict(preview_settings(optimum.best, None)),
            }
        except InputError as error:
            return {"error": editor.locate(error)}

    def pair(self, query: QueryParams) -> dict[str, Any]:
        """The plan for one pair of thresholds, with the current and exposure that the search gives it."""
        search = {
            "threshold_kev": [_number(query, "low_kev"), _number(query, "high_kev")],
            "voltage_kv": [round(_number(query, "voltage_kv"))],
            "modalities": [query.get("modality", "KES")],
        }
        experiment = self._controller.editor.experiment
        # The radiograph alone: one pair cannot serve a scan for several elements.
        narrowed = experiment.replace(search=search, settings=None)
        plan = find_optimum(narrowed, self._controller.config, advise=False).best
        return {"plan": asdict(plan), "text": plan.describe(), "spectra": self._spectra(experiment, plan)}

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
            "pixel_um": snapshot.flat_set.config.sample_pixel_um,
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
        file = self._controller.latest_file
        if file is None or file.stem not in ("scan", "screen") or not file.exists():
            return packed({"kind": ""})
        with self._growth_lock:
            identity = (file, file.stat().st_ino)  # resuming replaces the file
            if self._growing is None or self._growing[:2] != identity:
                offset_px = self._controller.axis_offset_px or 0.0
                begun = GrowingScan(file, offset_px) if file.stem == "scan" else GrowingScreening(file)
                self._growing = (*identity, begun)
            growing = self._growing[2]
            growing.update()
            if isinstance(growing, GrowingScreening):
                return packed({"kind": "screen", **growing.state()})
            header = {"kind": "scan", "views": growing.views, "voxel_um": growing.voxel_um}
            header["axis_offset_px"] = self._controller.axis_offset_px
            return packed(header, *growing.images())

    def runs(self, query: QueryParams) -> dict[str, Any]:
        folder = self._controller.folder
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
        comparison = compare([self._controller.open_run(name) for name in names], names)
        return {"tables": [vars(table) for table in comparison.tables()]}

    def report(self, query: QueryParams) -> str:
        """The HTML beside a run file, or for an unfinished one a page made now."""
        from px3ctl.report.document import run_html

        run = self._controller.open_run(query.get("file", ""))
        page = self._controller.folder.path(str(run.report), ".html")
        return page.read_text("utf-8", errors="replace") if page.is_file() else run_html(run)

    def _region(self, query: QueryParams, side: str) -> Region:
        """By its text, or by its name in the experiment: a mask's text is too long for an address."""
        name = query.get(f"{side}_of")
        if name is None:
            root = self._controller.folder.root
            with confined_to(root):
                return validate(Region, query.get(side, ""), side, root)
        regions = self._controller.editor.experiment.analysis.regions
        if name not in regions:
            raise InputError(f"{side}_of: {name!r} has no region")
        return regions[name]

    def _optimum(self, experiment: Experiment) -> Optimum:
        """The latest is kept, since typing a note must not start a search."""
        key = experiment.model_dump(exclude=_FREE)  # type: ignore[arg-type]
        with self._plan_lock:
            if self._planned is None or self._planned[0] != key:
                self._planned = (key, optimize(experiment, instrument=self._controller.config))
            return self._planned[1]

    def _spectra(self, experiment: Experiment, settings: Settings) -> dict[str, Any]:
        model = PhysicalModel(experiment, experiment.placed_on(self._controller.config), settings.count_mode)
        shown = np.flatnonzero((ENERGY_KEV >= 10) & (settings.voltage_kv >= ENERGY_KEV))[::_STRIDE]

        def curve(values: Floats) -> list[float]:
            return [float(f"{value:.4g}") for value in values[shown]]

        sample = experiment.sample
        layers = sample.materials | ({"matrix": sample.matrix} if sample.matrix else {})
        return {
            "energy_kev": curve(ENERGY_KEV),
            "photons": curve(model.photons(settings.voltage_kv)),
            "absorbance": [[name, curve(layer.absorbance_spectrum())] for name, layer in layers.items()],
            "thresholds_kev": [settings.low_kev, settings.high_kev],
        }

    def _snapshot(self) -> Snapshot:
        snapshot = self._controller.feed.latest
        if snapshot is None:
            raise InputError("there is no image yet")
        return snapshot


def _centring_state(centring: Centring) -> dict[str, Any]:
    return {
        "facts": centring_facts(centring),
        "advice": centring.advice,
        "can_apply": bool(centring.targets_mm) and not centring.is_centred,
    }


def _number(query: QueryParams, name: str) -> float:
    try:
        value = float(query.get(name, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name}: must be a number")
    return value


def _map(optimum: Optimum, plan: Plan, voltage_kv: int | None) -> dict[str, Any] | None:
    maps = optimum.maps
    if maps is None:
        return None
    voltages = maps.voltage_kv.tolist()
    voltage = voltage_kv if voltage_kv in voltages else plan.voltage_kv
    return {
        "modalities": list(optimum.by_modality | optimum.alternatives),
        "voltages_kv": voltages,
        "voltage_kv": voltage,
        "threshold_kev": maps.threshold_kev,
        "cnr": np.round(maps.cnr[plan.modality][voltages.index(voltage)].astype(float), 4),
    }
