"""The experiment file: what to image."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from px3ctl.config.layers import Layer
from px3ctl.config.schema import Count, Name, Number, Section, Whole, one_of, validate
from px3ctl.config.search import Kilovolts, Pinned, Search, Thresholds
from px3ctl.errors import InputError, suggest
from px3ctl.inputs.text import read_text
from px3ctl.inputs.toml import parse_toml
from px3ctl.physics.attenuation import KEdge, k_edges

MAX_FRAMES = 100_000
MAX_MATERIALS = 12

FrameCount = Annotated[Count, Field(le=MAX_FRAMES)]
Shape = Literal["auto", "capillaries", "slabs"]
FlatsAt = Literal["start", "end", "both"]


class Region(Section):
    """A rectangle of pixels. As in NumPy, the first row and column count and the last do not."""

    rows: tuple[Whole, Whole]
    columns: tuple[Whole, Whole]

    @model_validator(mode="before")
    @classmethod
    def _parse(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        found = re.fullmatch(r"(\d{1,9}):(\d{1,9})[,;](\d{1,9}):(\d{1,9})", re.sub(r"\s", "", data))
        if found is None:
            raise ValueError(f"{data!r} is not of the form R0:R1,C0:C1")
        return {"rows": found.groups()[:2], "columns": found.groups()[2:]}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(0 <= start < stop for start, stop in (self.rows, self.columns)):
            raise ValueError(f"{self} is empty: each range needs 0 <= start < stop")
        return self

    @property
    def index(self) -> tuple[slice, slice]:
        return slice(*self.rows), slice(*self.columns)

    def __str__(self) -> str:
        return "{}:{},{}:{}".format(*self.rows, *self.columns)


def check_regions(regions: dict[str, Region], shape: tuple[int, ...], origin: str) -> None:
    for name, region in regions.items():
        if region.rows[1] > shape[-2] or region.columns[1] > shape[-1]:
            raise InputError(
                f"{origin}.{name}: {region} reaches outside the {shape[-2]} rows × {shape[-1]} columns"
            )


class Sample(Section):
    name: Name = "sample"
    contrast: tuple[str, str]
    materials: Annotated[dict[Name, Layer], Field(max_length=MAX_MATERIALS)]
    container: Layer | None = None
    """What surrounds each material; its thickness is the sum of both walls."""
    shape: Annotated[Shape, one_of(Shape)] = "auto"
    """How the simulator lays the materials out."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_pair(self.contrast, "contrast")
        return self

    def check_name(self, name: str, field: str) -> None:
        if name not in self.materials:
            hint = suggest(name, self.materials) or f" ({', '.join(self.materials)})"
            raise ValueError(f"{field}: {name!r} is not one of the sample's materials{hint}")

    def check_pair(self, pair: tuple[str, str], field: str) -> None:
        for name in pair:
            self.check_name(name, field)
        first, second = (self.materials[name].absorbance_spectrum() for name in pair)
        if np.allclose(first, second, rtol=1e-4, atol=0):
            raise ValueError(f"{field}: {pair[0]!r} and {pair[1]!r} are identical, so they have no contrast")

    def varied(self, quantity: str, value: float) -> dict[str, Layer]:
        """The materials with MATERIAL.COMPONENT (g/cm³) or MATERIAL.thickness_mm set to `value`."""
        owners = [name for name in self.materials if quantity.startswith(f"{name}.")]
        name = max(owners, key=len, default=quantity.split(".")[0])
        self.check_name(name, "vary")
        layer, key = self.materials[name], quantity[len(name) + 1 :]
        known = ["thickness_mm", *layer.components]
        if layer.absorbance:
            raise ValueError(f"vary: {name!r} has a measured absorbance, which cannot be varied")
        if key not in known:
            raise ValueError(f"vary: {key!r} is not one of {', '.join(known)}{suggest(key, known)}")
        data: dict[str, Any] = {
            "thickness_mm": layer.thickness_mm,
            "components_g_cm3": dict(layer.components),
        }
        (data if key == "thickness_mm" else data["components_g_cm3"])[key] = value
        try:
            step = validate(Layer, data, f"{quantity} = {value:g}")
        except InputError as error:
            raise ValueError(str(error)) from None
        step._hypothetical = True
        return {**self.materials, name: step}

    def k_edges(self, low_kev: float, high_kev: float, names: tuple[str, ...] = ()) -> list[KEdge]:
        """The K-edges of the named materials (by default the contrast pair) within a range."""
        found = {
            edge
            for name in names or self.contrast
            for edge in k_edges(self.materials[name].components, low_kev, high_kev)
        }
        return sorted(found, key=lambda edge: edge.energy_kev)


class Beam(Section):
    filters: tuple[Layer, ...] = ()


class Acquisition(Section):
    flat_frames: FrameCount = 50
    sample_frames: FrameCount = 2


class AnalysisOptions(Section):
    regions: dict[str, Region] = {}
    """By material. Without them, upright objects are found in the image."""
    region_columns: Count = 10
    reject_counter_errors: bool = True
    decompose: bool = True


class Scan(Section):
    projections: FrameCount = 360
    start_deg: Number = 0.0
    range_deg: Number = 360.0
    flats: Annotated[FlatsAt, one_of(FlatsAt)] = "both"
    flats_every: Count | None = None

    @property
    def angles_deg(self) -> list[float]:
        return [self.start_deg + self.range_deg * step / self.projections for step in range(self.projections)]


class CalibrationOptions(Section):
    voltage_kv: Kilovolts | None = None
    threshold_kev: Thresholds | None = None
    frames: Annotated[Whole, Field(ge=3, le=1000)] = 4


class Experiment(Section):
    """An experiment file."""

    sample: Sample
    beam: Beam = Beam()
    search: Search = Search()
    settings: Pinned | None = None
    acquisition: Acquisition = Acquisition()
    analysis: AnalysisOptions = AnalysisOptions()
    scan: Scan = Scan()
    calibration: CalibrationOptions = CalibrationOptions()
    _origin: str = PrivateAttr(default="experiment")

    @model_validator(mode="after")
    def _check(self) -> Self:
        worst = self.search.worst_case
        for pair in worst.pairs:
            self.sample.check_pair(pair, "search.worst_case.pairs")
        for value in worst.range or ():
            self.sample.varied(worst.vary or "", value)
        for name in self.analysis.regions:
            self.sample.check_name(name, "analysis.regions")
        missing = [name for name in self.sample.contrast if name not in self.analysis.regions]
        if self.analysis.regions and missing:
            raise ValueError(f"analysis.regions: {missing[0]!r} has no region")
        return self

    @property
    def origin(self) -> str:
        """The file this was read from, for messages."""
        return self._origin

    @property
    def compared(self) -> tuple[str, ...]:
        """The materials whose contrast the search is about."""
        return tuple(name for pair in (self.sample.contrast, *self.search.worst_case.pairs) for name in pair)

    def replace(self, **tables: dict[str, Any] | None) -> Experiment:
        """A checked copy with some keys changed, as in `replace(search={"current_ua": 50})`."""
        data = self.model_dump()
        for name, keys in tables.items():
            data[name] = None if keys is None else {**(data.get(name) or {}), **keys}
        return _checked(data, self._origin, Path())


ExperimentLike = Experiment | str | Path | dict[str, Any]


def _checked(data: dict[str, Any], origin: str, folder: Path) -> Experiment:
    experiment = validate(Experiment, data, origin, folder)
    experiment._origin = origin
    return experiment


def load_experiment(source: ExperimentLike) -> Experiment:
    """Read and check an experiment.

    Args:
        source: A file name, a dictionary with the file's keys, or an `Experiment`, which is returned.

    Raises:
        InputError: It is wrong. The message names the file, the field and the cause.
    """
    if isinstance(source, Experiment):
        return source
    if isinstance(source, dict):
        return _checked(source, "experiment", Path())
    path = Path(source)
    return _checked(parse_toml(read_text(path), path), str(path), path.parent)
