"""The run-file format. docs/results.md describes it."""

from __future__ import annotations

import importlib.metadata
import math
import platform
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

import h5py
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import FOCI
from px3ctl.pixirad import COUNT_MODES
from px3ctl.planning.plan import Plans
from px3ctl.storage.crash_safe import reserve
from px3ctl.storage.output import to_json

FORMAT = "px3ctl-run"
FORMAT_VERSION = 2
READABLE_VERSIONS = (1, 2)

KINDS = ("empty", "test", "flat", "sample", "dark")
DATA = "entry/instrument/detector/data"
STATUS = {"state": "S16", "error": "S2048", "beam_time_s": "<f8", "duration_s": "<f8"}
TIMES = ("beam_time_s", "duration_s")
COLUMNS = {
    "unique_id": ("<i8", ""),
    "step": ("<i4", ""),
    "time_s": ("<f8", "s"),
    "angle_deg": ("<f8", "degree"),
    "voltage_kv": ("<i4", "kV"),
    "current_ua": ("<i4", "uA"),
    "exposure_s": ("<f8", "s"),
    "low_kev": ("<f8", "keV"),
    "high_kev": ("<f8", "keV"),
    "focus": ("u1", ""),
    "count_mode": ("u1", ""),
    "unix_time_s": ("<f8", "s"),
    "vertical_mm": ("<f8", "mm"),
    "centring_x_mm": ("<f8", "mm"),
    "centring_y_mm": ("<f8", "mm"),
    "good": ("u1", ""),
    "kind": ("u1", ""),
}
MARKS = ("good", "kind")
"""The columns that vouch for a frame, in the order of writing. A slot is empty until it has a kind."""
CODES: dict[str, tuple[str, ...]] = {"kind": KINDS, "focus": FOCI, "count_mode": COUNT_MODES}
"""The columns that hold an index into these names."""
POINT_SETTINGS = ("voltage_kv", "current_ua", "exposure_s", "low_kev", "high_kev")
POINT_ITEMS = ("flat", "sample", "requested", "actual", "frames", "level", "gamma", "screened", "done")
"""What /entry/points holds of each point."""
POSITIONS = ("angle_deg", "vertical_mm", "centring_x_mm", "centring_y_mm")
"""The columns that say how the sample stood."""

Arrays = dict[str, NDArray[Any]]


def encode(row: dict[str, Any]) -> dict[str, Any]:
    """A row of the frames' table as it is stored."""
    return {name: CODES[name].index(value) if name in CODES else value for name, value in row.items()}


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@dataclass(frozen=True)
class Resumption:
    """One entry of /entry/px3ctl/resumptions."""

    time: str
    after: str
    """The state that the file was in, with its error."""
    steps_kept: int
    fresh_flat_steps: list[int]
    """The numbers of the steps that were added for fresh flats."""
    changes: list[str]
    """The keys that differ from before, with both values."""
    px3ctl: str
    """The version that resumed."""


@dataclass(frozen=True)
class Header:
    procedure: str
    experiment: Experiment | None
    config: InstrumentConfig | None
    optimum: Plans | None = None
    seed: int = 0
    options: dict[str, Any] | None = None
    frames: int = 0
    points: int = 0
    started: str = field(default_factory=now)
    resumptions: tuple[Resumption, ...] = ()


def nx_group(parent: h5py.Group, name: str, nx_class: str, /, **fields: Any) -> h5py.Group:
    """A NeXus group. A field is a value, or a value and its units."""
    group = parent.create_group(name)
    group.attrs["NX_class"] = nx_class
    for key, given in fields.items():
        value, units = given if isinstance(given, tuple) else (given, None)
        group[key] = value
        if units:
            group[key].attrs["units"] = units
    return group


def source_fields(config: InstrumentConfig) -> dict[str, Any]:
    """What every NXsource says. NeXus counts distances from the sample, along the beam."""
    distance_mm = -config.geometry.source_object_mm
    return {"type": "Fixed Tube X-ray", "probe": "x-ray", "distance": (distance_mm, "mm")}


def write_header(file: h5py.File, header: Header) -> None:
    experiment, config, optimum = header.experiment, header.config, header.optimum
    packages = ("px3ctl", "numpy", "scipy", "xraylib", "spekpy", "h5py")
    versions = {name: importlib.metadata.version(name) for name in packages}
    versions["python"] = platform.python_version()
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, default="entry", creator="px3ctl")
    title = experiment.sample.name if experiment else "imported images"
    entry = nx_group(file, "entry", "NXentry", title=title, start_time=header.started, program_name="px3ctl")
    nx_group(entry, "sample", "NXsample", name=title)
    record = nx_group(
        entry,
        "px3ctl",
        "NXcollection",
        procedure=header.procedure,
        simulated=bool(config and config.is_simulated),
        seed=header.seed,
        versions=to_json(versions),
        options=to_json(header.options or {}),
        experiment=to_json(experiment and experiment.model_dump()),
        instrument=to_json(config and config.model_dump()),
        optimum=to_json(optimum and optimum.to_dict()),
        resumptions=to_json([asdict(resumption) for resumption in header.resumptions]),
    )
    for name, dtype in STATUS.items():
        reserve(record, name, (), dtype)
    record["state"][()] = b"acquiring"
    if optimum and optimum.maps:
        maps = optimum.maps
        axes: Arrays = {
            "voltage_kv": maps.voltage_kv,
            "threshold_kev": maps.threshold_kev,
            "verdict": maps.verdict,
        }
        cnr = {f"cnr/{modality}": values for modality, values in maps.cnr.items()}
        _write_arrays(nx_group(entry, "prediction", "NXcollection"), axes | cnr)
    nx_group(entry, "results", "NXprocess", program="px3ctl")
    if config is not None:
        _reserve_acquisition(entry, config, header)


def _reserve_acquisition(entry: h5py.Group, config: InstrumentConfig, header: Header) -> None:
    geometry, spec = config.geometry, config.detector
    instrument = nx_group(entry, "instrument", "NXinstrument", name=config.name)
    nx_group(instrument, "source", "NXsource", **source_fields(config))
    detector = nx_group(
        instrument,
        "detector",
        "NXdetector",
        distance=(geometry.source_detector_mm - geometry.source_object_mm, "mm"),
        x_pixel_size=(spec.pixel_um, "um"),
        y_pixel_size=(spec.pixel_um, "um"),
        sensor_material="CdTe",
        sensor_thickness=(spec.sensor_um, "um"),
        saturation_value=spec.max_count,
    )
    frames = nx_group(entry, "frames", "NXcollection")
    for name, (dtype, units) in COLUMNS.items():
        reserve(frames, name, (header.frames,), dtype, units)
    for name, meanings in CODES.items():
        frames[name].attrs["meaning"] = ", ".join(f"{code} {word}" for code, word in enumerate(meanings))
    data = reserve(detector, "data", (header.frames, *spec.frame_shape), "<u2", "counts")
    data.attrs.update(interpretation="image", target=data.name)
    if header.frames:
        nx_group(entry, "data", "NXdata", data=data).attrs["signal"] = "data"
        entry.attrs["default"] = "data"
    if n := header.points:
        points = nx_group(entry, "points", "NXcollection")
        for name in ("requested", "actual"):
            settings = reserve(points, name, (n, len(POINT_SETTINGS)), "<f8")
            settings.attrs["columns"] = ", ".join(POINT_SETTINGS)
        for name, dtype in (("frames", "<i4"), ("level", "<f8"), ("gamma", "<f8")):
            reserve(points, name, (n, 2), dtype)
        for name in ("screened", "done"):
            reserve(points, name, (n,), "u1")
        position = reserve(points, "position", (1, len(POSITIONS)), "<f8")
        position.attrs["columns"] = ", ".join(POSITIONS)
        position[...] = math.nan
        reserve(points, "mask", (1, spec.rows, spec.columns), "u1")
        for name in ("flat", "sample"):
            reserve(points, name, (n, *spec.frame_shape), "<f4", "counts")
        reserve(points, "fresh_flat", (len(header.resumptions), *spec.frame_shape), "<f4", "counts")


def write_results(root: h5py.Group, summary: dict[str, Any], arrays: Arrays) -> None:
    results = nx_group(root["entry"], "results", "NXprocess", program="px3ctl")
    _write_arrays(results, arrays)
    results["summary"] = to_json(summary)


def _write_arrays(group: h5py.Group, arrays: Arrays) -> None:
    for name, array in arrays.items():
        packed = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        group.create_dataset(name, data=array, **(packed if array.size > 10_000 else {}))
        parent = group[name.rpartition("/")[0] or "."]
        if "NX_class" in parent.attrs:
            continue
        if name.startswith("images/"):
            parent.attrs.update(NX_class="NXdata", signal=name.split("/")[1])
        else:
            parent.attrs["NX_class"] = "NXcollection"
