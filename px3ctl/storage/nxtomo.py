"""Writing NXtomo, the NeXus format that tomography programs read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.processing.bad_pixels import DEFECTIVE, Mask
from px3ctl.storage.layout import nx_group, source_fields
from px3ctl.storage.scan_index import ScanIndex

_PROJECTION = 0
_FLAT = 1
_DARK = 2
_DEAD_PIXEL = 1 << 1
_ESRF_LAYOUT = 2.1
"""The layout of an entry, as ESRF's nxtomo and tomoscan number it."""


@dataclass(frozen=True, kw_only=True)
class TomoEntry:
    """One stack of projections and flats: a bin of one exposure, or something computed from several."""

    name: str
    quantity: str
    unit: str
    is_flat: NDArray[np.bool_]
    angle_deg: NDArray[np.float64]
    """One for each image, flats included."""
    settings: Settings
    bin: Literal["low", "high"] | None = None
    """None for a computed stack, which has no thresholds or exposure of its own."""
    mask: Mask
    vertical_mm: float | None
    """None in a scan without vertical steps."""


def add_entry(file: h5py.File, scan: ScanIndex, entry: TomoEntry) -> h5py.Dataset:
    """Describe an entry, and return its images (image, row, column) to be filled from number 1 on.

    Number 0 is a dark image of zeros, as tools expect one.
    """
    config = scan.config
    title = f"{scan.run.title}, {entry.quantity}" + (" (simulated)" if config.is_simulated else "")
    about = {"title": title, "start_time": scan.run.started, "program_name": "px3ctl"}
    group = nx_group(file, entry.name, "NXentry", definition="NXtomo", **about)
    group.attrs.update(definition="NXtomo", default="data", version=_ESRF_LAYOUT)
    file.attrs.setdefault("default", entry.name)
    instrument = nx_group(group, "instrument", "NXinstrument", name=config.name)
    _add_source(instrument, config, entry.settings)
    detector = _add_detector(instrument, config, entry)

    settings = entry.settings
    bottom_kev = settings.high_kev if entry.bin == "high" else settings.low_kev
    top_kev = settings.high_kev if entry.bin == "low" else settings.voltage_kv
    beam = nx_group(instrument, "beam", "NXbeam", incident_energy=((bottom_kev + top_kev) / 2, "keV"))
    # Older tools look for the energy here, where NeXus allows no NXbeam.
    _link(nx_group(group, "beam", "NXcollection"), beam["incident_energy"])

    pixel = (config.sample_pixel_um / 1000, "mm")
    angle_deg = np.concatenate([entry.angle_deg[:1], entry.angle_deg])
    fields: dict[str, Any] = {
        "rotation_angle": (angle_deg, "degree"),
        "x_pixel_size": pixel,
        "y_pixel_size": pixel,
    }
    if entry.vertical_mm is not None:
        fields["y_translation"] = (np.full(angle_deg.size, entry.vertical_mm, np.float32), "mm")
    sample = nx_group(group, "sample", "NXsample", name=scan.run.title, **fields)

    plot = nx_group(group, "data", "NXdata")
    plot.attrs["signal"] = "data"
    for dataset in (detector["data"], detector["image_key"], sample["rotation_angle"]):
        _link(plot, dataset)
    return detector["data"]


def _add_source(instrument: h5py.Group, config: InstrumentConfig, settings: Settings) -> None:
    nx_group(
        instrument,
        "source",
        "NXsource",
        name=config.name,
        voltage=(float(settings.voltage_kv), "kV"),
        current=(float(settings.current_ua), "uA"),
        power=(settings.source.power_w, "W"),
        **source_fields(config),
    )
    nx_group(
        instrument,
        "px3ctl",
        "NXcollection",
        focus=settings.focus,
        spot_size=(config.source.spot_um[settings.focus], "um"),
        filters=", ".join(layer.label for layer in config.source.filters) or "none",
        count_mode=settings.count_mode,
        simulated=config.is_simulated,
    )


def _add_detector(instrument: h5py.Group, config: InstrumentConfig, entry: TomoEntry) -> h5py.Group:
    settings = entry.settings
    keys = np.concatenate([[_DARK], np.where(entry.is_flat, _FLAT, _PROJECTION)])
    pixel = (config.detector.pixel_um / 1000, "mm")
    fields: dict[str, Any] = {
        "image_key": keys,
        "image_key_control": keys,
        "distance": (config.geometry.source_detector_mm - config.geometry.source_object_mm, "mm"),
        "x_pixel_size": pixel,
        "y_pixel_size": pixel,
        "field_of_view": "Full",
        "pixel_mask": np.where(entry.mask & DEFECTIVE, _DEAD_PIXEL, 0).astype(np.int32),
    }
    if entry.bin is not None:
        fields["count_time"] = (np.full(keys.size, settings.exposure_s), "s")
        fields["threshold_energy"] = (settings.low_kev if entry.bin == "low" else settings.high_kev, "keV")
    if entry.bin == "low":
        fields["upper_threshold_energy"] = (settings.high_kev, "keV")
    detector = nx_group(instrument, "detector", "NXdetector", **fields)
    data = detector.create_dataset("data", (keys.size, *config.detector.frame_shape[1:]), np.float32)
    data.attrs.update(interpretation="image", long_name=entry.quantity, units=entry.unit)
    data[0] = 0
    return detector


def _link(group: h5py.Group, dataset: h5py.Dataset) -> None:
    """A NeXus link is a hard link whose `target` attribute names the original."""
    dataset.attrs["target"] = dataset.name
    group[dataset.name.rpartition("/")[2]] = dataset
