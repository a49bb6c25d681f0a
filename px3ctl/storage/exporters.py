"""Writing for other programs: float TIFF and NXtomo."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.imaging.counter_errors import Image
from px3ctl.imaging.defects import DEFECTIVE, Mask
from px3ctl.storage.layout import nx_group
from px3ctl.storage.output import whole_file

BINS = ("low", "high")
_PROJECTION, _FLAT, _DARK = 0, 1, 2


@dataclass(frozen=True)
class Series:
    """A scan's steps in order."""

    is_flat: NDArray[np.bool_]
    angle_deg: NDArray[np.float64]
    images: Callable[[Sequence[int]], Iterator[Image]]
    """Reads the given steps, averaging each to one image (bin, row, column)."""
    mask: Mask


def write_tiff(
    path: Path, images: Iterable[Image], shape: tuple[int, ...], pixel_um: float | None, note: str
) -> None:
    """An ImageJ image or stack, written one image at a time."""
    metadata = {"axes": "ZYX"[-len(shape) :], "Info": note} | ({"unit": "um"} if pixel_um else {})
    with whole_file(path) as partial:
        tifffile.imwrite(
            partial,
            (np.asarray(image, np.float32) for image in images),
            shape=shape,
            dtype=np.float32,
            imagej=True,
            resolution=(1 / pixel_um, 1 / pixel_um) if pixel_um else None,
            metadata=metadata,
        )


def write_nxtomo(
    path: Path, series: Series, title: str, started: str, config: InstrumentConfig, settings: Settings
) -> None:
    """One NXtomo entry per bin. A frame of zeros goes first, for tools that insist on a dark image."""
    geometry, spec = config.geometry, config.detector
    keys = np.concatenate([[_DARK], np.where(series.is_flat, _FLAT, _PROJECTION)])
    middles = (settings.low_kev + settings.high_kev) / 2, (settings.high_kev + settings.voltage_kv) / 2
    with whole_file(path) as partial, h5py.File(partial, "w") as file:
        file.attrs["default"] = BINS[0]
        stacks = []
        for name, energy_kev in zip(BINS, middles, strict=True):
            label = f"{title}, {name} bin" + (" (simulated)" if config.is_simulated else "")
            entry = nx_group(file, name, "NXentry", definition="NXtomo", title=label, start_time=started)
            entry.attrs.update(definition="NXtomo", default="data")
            instrument = nx_group(entry, "instrument", "NXinstrument")
            instrument["name"] = config.name
            entry["beam"] = nx_group(instrument, "beam", "NXbeam", incident_energy=(energy_kev, "keV"))
            source = {
                "type": "Fixed Tube X-ray",
                "probe": "x-ray",
                "distance": (-geometry.source_object_mm, "mm"),
            }
            nx_group(instrument, "source", "NXsource", **source)["name"] = config.name
            detector = nx_group(
                instrument,
                "detector",
                "NXdetector",
                image_key=keys,
                image_key_control=keys,
                count_time=(np.full(keys.size, settings.exposure_s), "s"),
                distance=(geometry.source_detector_mm - geometry.source_object_mm, "mm"),
                x_pixel_size=(spec.pixel_um / 1000, "mm"),
                y_pixel_size=(spec.pixel_um / 1000, "mm"),
                threshold_energy=(settings.low_kev if name == "low" else settings.high_kev, "keV"),
                field_of_view="Full",
                pixel_mask=(series.mask & DEFECTIVE > 0).astype(np.int32) << 1,  # NeXus bit 1: dead
            )
            stacks.append(detector.create_dataset("data", (keys.size, spec.rows, spec.columns), np.float32))
            stacks[-1].attrs["interpretation"] = "image"
            stacks[-1][0] = 0
            pixel = config.sample_pixel_um / 1000, "mm"
            angles = np.concatenate([series.angle_deg[:1], series.angle_deg]), "degree"
            sample = nx_group(
                entry, "sample", "NXsample", rotation_angle=angles, x_pixel_size=pixel, y_pixel_size=pixel
            )
            sample["name"] = title
            links = {
                "data": stacks[-1],
                "rotation_angle": sample["rotation_angle"],
                "image_key": detector["image_key"],
            }
            nx_group(entry, "data", "NXdata", **links).attrs["signal"] = "data"
        for index, image in enumerate(series.images(range(series.is_flat.size)), 1):
            stacks[0][index], stacks[1][index] = image
