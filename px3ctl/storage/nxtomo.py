"""Writing NXtomo, the NeXus format that tomography programs read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.processing.bad_pixels import DEFECTIVE, Mask
from px3ctl.storage.layout import nx_group
from px3ctl.storage.output import whole_file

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
    mask: Mask | None = None
    binning: int = 1
    """The number of detector pixels along each side of a pixel."""
    detector_fields: Mapping[str, Any] = field(default_factory=dict)
    sample_fields: Mapping[str, Any] = field(default_factory=dict)
    """Further NeXus fields, each a value or a value and its units."""


class TomoStack:
    """The images of one entry."""

    def __init__(self, data: h5py.Dataset) -> None:
        self._data = data

    def write(self, index: int, image: ArrayLike) -> None:
        """Store the image that `is_flat[index]` and `angle_deg[index]` describe."""
        self._data[index + 1] = image


class TomoFile:
    """An NXtomo file that is being written."""

    def __init__(self, file: h5py.File, config: InstrumentConfig, title: str, started: str) -> None:
        self._file = file
        self._config = config
        self._title = title
        self._started = started

    def add(self, entry: TomoEntry) -> TomoStack:
        """Describe an entry and reserve its images. A dark image of zeros goes first, as tools expect one."""
        title = f"{self._title}, {entry.quantity}" + (" (simulated)" if self._config.is_simulated else "")
        group = nx_group(
            self._file,
            entry.name,
            "NXentry",
            definition="NXtomo",
            title=title,
            start_time=self._started,
            program_name="px3ctl",
        )
        group.attrs.update(definition="NXtomo", default="data", version=_ESRF_LAYOUT)
        self._file.attrs.setdefault("default", entry.name)
        instrument = nx_group(group, "instrument", "NXinstrument")
        instrument["name"] = self._config.name
        self._add_source(instrument, entry.settings)
        self._add_beam(group, entry)
        detector = self._add_detector(instrument, entry)
        sample = self._add_sample(group, entry)
        plot = nx_group(group, "data", "NXdata")
        plot.attrs["signal"] = "data"
        for dataset in (detector["data"], detector["image_key"], sample["rotation_angle"]):
            _link(plot, dataset)
        return TomoStack(detector["data"])

    def _add_source(self, instrument: h5py.Group, settings: Settings) -> None:
        source = nx_group(
            instrument,
            "source",
            "NXsource",
            type="Fixed Tube X-ray",
            probe="x-ray",
            distance=(-self._config.geometry.source_object_mm, "mm"),
            voltage=(float(settings.voltage_kv), "kV"),
            current=(float(settings.current_ua), "uA"),
            power=(settings.source.power_w, "W"),
        )
        source["name"] = self._config.name
        filters = ", ".join(layer.label for layer in self._config.source.filters)
        nx_group(
            instrument,
            "px3ctl",
            "NXcollection",
            focus=settings.focus,
            spot_size=(self._config.source.spot_um[settings.focus], "um"),
            filters=filters or "none",
            count_mode=settings.count_mode,
            simulated=self._config.is_simulated,
        )

    def _add_beam(self, group: h5py.Group, entry: TomoEntry) -> None:
        settings = entry.settings
        bottom_kev = settings.high_kev if entry.bin == "high" else settings.low_kev
        top_kev = settings.high_kev if entry.bin == "low" else settings.voltage_kv
        middle_kev = (bottom_kev + top_kev) / 2
        beam = nx_group(group["instrument"], "beam", "NXbeam", incident_energy=(middle_kev, "keV"))
        # Older tools look for the energy here, where NeXus allows no NXbeam.
        _link(nx_group(group, "beam", "NXcollection"), beam["incident_energy"])

    def _add_detector(self, instrument: h5py.Group, entry: TomoEntry) -> h5py.Group:
        geometry = self._config.geometry
        spec = self._config.detector
        keys = np.concatenate([[_DARK], np.where(entry.is_flat, _FLAT, _PROJECTION)])
        pixel = (spec.pixel_um * entry.binning / 1000, "mm")
        fields: dict[str, Any] = {
            "image_key": keys,
            "image_key_control": keys,
            "distance": (geometry.source_detector_mm - geometry.source_object_mm, "mm"),
            "x_pixel_size": pixel,
            "y_pixel_size": pixel,
            "field_of_view": "Full",
        }
        if entry.bin is not None:
            settings = entry.settings
            fields["count_time"] = (np.full(keys.size, settings.exposure_s), "s")
            fields["threshold_energy"] = (
                settings.low_kev if entry.bin == "low" else settings.high_kev,
                "keV",
            )
        if entry.bin == "low":
            fields["upper_threshold_energy"] = (entry.settings.high_kev, "keV")
        if entry.mask is not None:
            fields["pixel_mask"] = np.where(entry.mask & DEFECTIVE, _DEAD_PIXEL, 0).astype(np.int32)
        detector = nx_group(instrument, "detector", "NXdetector", **{**fields, **entry.detector_fields})
        shape = (keys.size, spec.rows // entry.binning, spec.columns // entry.binning)
        data = detector.create_dataset("data", shape, np.float32)
        data.attrs.update(interpretation="image", long_name=entry.quantity, units=entry.unit)
        data[0] = 0
        return detector

    def _add_sample(self, group: h5py.Group, entry: TomoEntry) -> h5py.Group:
        pixel = (self._config.sample_pixel_um * entry.binning / 1000, "mm")
        sample = nx_group(
            group,
            "sample",
            "NXsample",
            rotation_angle=(np.concatenate([entry.angle_deg[:1], entry.angle_deg]), "degree"),
            x_pixel_size=pixel,
            y_pixel_size=pixel,
            **entry.sample_fields,
        )
        sample["name"] = self._title
        return sample


@contextmanager
def nxtomo_file(path: Path, config: InstrumentConfig, *, title: str, started: str) -> Iterator[TomoFile]:
    """A file to add entries to. It gets its name only once the block has ended well.

    Args:
        path: The file.
        config: The instrument, for its geometry.
        title: The sample's name.
        started: When the scan began, in ISO 8601.

    Raises:
        StorageError: The file cannot be written.
    """
    with whole_file(path) as partial, h5py.File(partial, "w") as file:
        file.attrs["creator"] = "px3ctl"
        yield TomoFile(file, config, title, started)


def _link(group: h5py.Group, dataset: h5py.Dataset) -> None:
    """A NeXus link is a hard link whose `target` attribute names the original."""
    dataset.attrs["target"] = dataset.name
    group[dataset.name.rpartition("/")[2]] = dataset
