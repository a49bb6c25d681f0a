"""The volume file, volume.h5. docs/reconstruction.md describes it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import InputError, not_one_of
from px3ctl.storage.hdf5 import open_unshared
from px3ctl.storage.layout import now, nx_group
from px3ctl.storage.output import to_json

FORMAT = "px3ctl-volume"
FORMAT_VERSION = 1
ATTENUATION = "attenuation"

_SUFFIXES = {"mg/mL": "mg_ml", "1/cm": "per_cm"}


@dataclass(frozen=True)
class MapKind:
    name: str
    unit: str
    quantity: str

    @property
    def is_element(self) -> bool:
        return self.unit == "mg/mL"

    @property
    def stem(self) -> str:
        """Of its TIFF file."""
        return f"{self.name}_{_SUFFIXES[self.unit]}"


def lay_out(
    file: h5py.File, title: str, kinds: Sequence[MapKind], axes: Mapping[str, NDArray[Any]], voxel_um: float
) -> dict[str, h5py.Dataset]:
    """Reserve each map. `axes` holds z, y and x in mm, after the time in seconds where there is a series."""
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, default="entry", creator="px3ctl")
    entry = nx_group(file, "entry", "NXentry", title=title, start_time=now(), program_name="px3ctl")
    entry.attrs["default"] = kinds[0].name
    datasets = {}
    for kind in kinds:
        scales = {name: (values, "s" if name == "time" else "mm") for name, values in axes.items()}
        group = nx_group(entry, kind.name, "NXdata", **scales)
        group.attrs.update(signal="data", axes=list(axes))
        data = group.create_dataset("data", tuple(len(values) for values in axes.values()), "<f4")
        data.attrs.update(units=kind.unit, long_name=kind.quantity, element_size_um=[voxel_um] * 3)
        datasets[kind.name] = data
    return datasets


def write_record(file: h5py.File, summary: dict[str, Any], previews: Mapping[str, NDArray[Any]]) -> None:
    record = nx_group(file["entry"], "px3ctl", "NXcollection", summary=to_json(summary))
    nx_group(record, "previews", "NXcollection", **previews)


class VolumeFile:
    """A reconstruction. It is opened for each access and never changed.

    Attributes:
        file: Its path.
        title: The sample's name.
        summary: What `px3ctl reconstruct --json` prints.
    """

    def __init__(self, path: str | Path) -> None:
        self.file = Path(path)
        with open_unshared(self.file) as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{self.file}: not a px3ctl volume file")
            self.format_version = int(file.attrs["format_version"])
            if self.format_version > FORMAT_VERSION:
                raise InputError(
                    f"{self.file}: format version {self.format_version} is unknown; upgrade px3ctl"
                )
            self.title: str = file["entry/title"][()].decode()
            self.summary: dict[str, Any] = json.loads(file["entry/px3ctl/summary"][()])

    @property
    def units(self) -> dict[str, str]:
        """By map: the elements, `attenuation`, and the KES of each threshold pair."""
        return {name: described["unit"] for name, described in self.summary["maps"].items()}

    def read(self, name: str, index: Any = ()) -> NDArray[np.float32]:
        """A map, or the part of it that `index` picks, as in NumPy.

        Args:
            name: One of `units`, such as `"I"`.
            index: Into (z, y, x), or into (time, z, y, x) for a series.

        Raises:
            InputError: The file has no such map.
        """
        if name not in self.units:
            raise InputError(f"{self.file}: {not_one_of(name, self.units)}")
        with open_unshared(self.file) as file:
            return np.asarray(file["entry"][name]["data"][index])

    def previews(self) -> dict[str, NDArray[np.float32]]:
        """The small images that the report is drawn from."""
        with open_unshared(self.file) as file:
            return {name: image[()] for name, image in file["entry/px3ctl/previews"].items()}
