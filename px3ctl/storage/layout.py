"""Version 1 of the run-file format. docs/results.md describes it."""

from __future__ import annotations

import importlib.metadata
import platform
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import h5py
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.planning.plan import Optimum
from px3ctl.storage.output import to_json
from px3ctl.storage.slots import reserve

FORMAT = "px3ctl-run"
FORMAT_VERSION = 1

KINDS = ("empty", "test", "flat", "sample")
DATA = "entry/instrument/detector/data"
STATUS = {"state": "S16", "error": "S2048", "beam_time_s": "<f8", "duration_s": "<f8"}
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
    "good": ("u1", ""),
    "kind": ("u1", ""),  # written last: it marks the slot as filled
}
POINT_SETTINGS = ("voltage_kv", "current_ua", "exposure_s", "low_kev", "high_kev")
POINT_ITEMS = (
    "flat",
    "sample",
    "requested",
    "actual",
    "frames",
    "level",
    "gamma",
    "screened",
    "done",
    "mask",
)

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Header:
    procedure: str
    experiment: Experiment | None
    config: InstrumentConfig | None
    optimum: Optimum | None = None
    seed: int = 0
    options: dict[str, Any] | None = None
    frames: int = 0
    points: int = 0


def nx_group(parent: h5py.Group, name: str, nx_class: str, **fields: Any) -> h5py.Group:
    """A NeXus group. A field is a value, or a value and its units."""
    group = parent.create_group(name)
    group.attrs["NX_class"] = nx_class
    for key, field in fields.items():
        value, units = field if isinstance(field, tuple) else (field, None)
        group[key] = value
        if units:
            group[key].attrs["units"] = units
    return group


def write_header(file: h5py.File, header: Header) -> None:
    experiment, config, optimum = header.experiment, header.config, header.optimum
    packages = ("px3ctl", "numpy", "scipy", "xraylib", "spekpy", "h5py")
    versions = {name: importlib.metadata.version(name) for name in packages} | {
        "python": platform.python_version()
    }
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, default="entry", creator="px3ctl")
    title = experiment.sample.name if experiment else "imported images"
    started = datetime.now().astimezone().isoformat(timespec="seconds")
    entry = nx_group(file, "entry", "NXentry", title=title, start_time=started, program_name="px3ctl")
    nx_group(entry, "sample", "NXsample").create_dataset("name", data=title)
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
        _write_arrays(
            nx_group(entry, "prediction", "NXcollection"), axes | {f"cnr/{k}": v for k, v in maps.cnr.items()}
        )
    nx_group(entry, "results", "NXprocess", program="px3ctl")
    if config is not None:
        _reserve_acquisition(entry, config, header)


def _reserve_acquisition(entry: h5py.Group, config: InstrumentConfig, header: Header) -> None:
    geometry, spec = config.geometry, config.detector
    instrument = nx_group(entry, "instrument", "NXinstrument")
    instrument["name"] = config.name
    nx_group(
        instrument,
        "source",
        "NXsource",
        type="Fixed Tube X-ray",
        probe="x-ray",
        distance=(-geometry.source_object_mm, "mm"),
    )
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
    frames["kind"].attrs["meaning"] = ", ".join(f"{code} {kind}" for code, kind in enumerate(KINDS))
    data = reserve(detector, "data", (header.frames, *spec.frame_shape), "<u2", "counts")
    data.attrs.update(interpretation="image", target=data.name)
    if header.frames:
        nx_group(entry, "data", "NXdata", data=data).attrs["signal"] = "data"
        entry.attrs["default"] = "data"
    if n := header.points:
        points = nx_group(entry, "points", "NXcollection")
        for name in ("requested", "actual"):
            reserve(points, name, (n, len(POINT_SETTINGS)), "<f8").attrs["columns"] = ", ".join(
                POINT_SETTINGS
            )
        for name, dtype in (("frames", "<i4"), ("level", "<f8"), ("gamma", "<f8")):
            reserve(points, name, (n, 2), dtype)
        for name in ("screened", "done"):
            reserve(points, name, (n,), "u1")
        reserve(points, "mask", (1, spec.rows, spec.columns), "u1")
        for name in ("flat", "sample"):
            reserve(points, name, (n, *spec.frame_shape), "<f4", "counts")


def write_results(file: h5py.File, summary: dict[str, Any], arrays: Arrays) -> None:
    results = file["entry/results"]
    for name in [name for name in results if name != "program"]:  # left by an analysis that was cut short
        del results[name]
    _write_arrays(results, arrays)
    results["summary"] = to_json(summary)


def _write_arrays(group: h5py.Group, arrays: Arrays) -> None:
    for name, array in arrays.items():
        packed = (
            {"compression": "gzip", "compression_opts": 1, "shuffle": True} if array.size > 10_000 else {}
        )
        parent = group.create_dataset(name, data=array, **packed).parent
        if "NX_class" not in parent.attrs:
            is_image = name.startswith("images/")
            parent.attrs.update(
                {"NX_class": "NXdata", "signal": name.split("/")[1]}
                if is_image
                else {"NX_class": "NXcollection"}
            )
