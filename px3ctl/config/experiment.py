"""The experiment file: what to image, and how to scan it."""

from __future__ import annotations

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.region import Region
from px3ctl.config.sample import MATRIX, Sample
from px3ctl.config.schema import Count, Name, Number, Positive, Section, Whole, as_list, one_of, validate
from px3ctl.config.search import Kilovolts, Pinned, Search, Thresholds
from px3ctl.errors import InputError
from px3ctl.inputs.text import parse_toml, read_text

MAX_FRAMES = 100_000
DEFAULT_PROJECTIONS = 360
LONGEST_S = 1e7
MAX_BINNING = 32

FrameCount = Annotated[Count, Field(le=MAX_FRAMES)]
FlatsAt = Literal["start", "end", "both"]
Duration = Annotated[Positive, Field(le=LONGEST_S)]


class Scan(Section):
    projections: FrameCount | None = DEFAULT_PROJECTIONS
    """None where a budget or a target is left to choose it."""
    start_deg: Number = 0.0
    range_deg: Number = 360.0
    flats: Annotated[FlatsAt, one_of(FlatsAt)] = "both"
    flats_every: Count | None = None
    time_budget_s: Duration | None = None
    """For one volume, with flats, readout, motion and threshold changes."""
    target_sigma_mg_ml: Positive | None = None
    binning: Annotated[Count, Field(le=MAX_BINNING)] = 1
    """The pixels along the side of a voxel, for planning and reconstruction. Frames are stored whole."""
    vertical_mm: Annotated[tuple[Number, ...], Field(max_length=100), BeforeValidator(as_list)] = ()
    """The positions of the vertical motor, with a turn at each."""

    @model_validator(mode="before")
    @classmethod
    def _leave_views_open(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("projections") is not None:
            return data
        if data.get("time_budget_s") or data.get("target_sigma_mg_ml"):
            return {**data, "projections": None}
        return {key: value for key, value in data.items() if key != "projections"}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.time_budget_s and self.target_sigma_mg_ml:
            raise ValueError("time_budget_s and target_sigma_mg_ml both set the time; keep one")
        if any(lower >= upper for lower, upper in pairwise(self.vertical_mm)):
            raise ValueError("vertical_mm: the positions must rise")
        if self.is_timed and not self.range_deg:
            raise ValueError("range_deg: a scan that is planned for a time must turn")
        return self

    @property
    def is_timed(self) -> bool:
        return bool(self.time_budget_s or self.target_sigma_mg_ml)

    @property
    def heights(self) -> int:
        return max(len(self.vertical_mm), 1)

    @property
    def angles_deg(self) -> list[float]:
        """For the `projections` given, or else the default number."""
        return self.angles_for(self.projections or DEFAULT_PROJECTIONS)

    def angles_for(self, projections: int) -> list[float]:
        return [self.start_deg + self.range_deg * step / projections for step in range(projections)]

    def flat_series(self, projections: int) -> int:
        """In one volume: at its ends, between its heights, and after every `flats_every` views."""
        within_turn = (projections - 1) // self.flats_every if self.flats_every else 0
        return (2 if self.flats == "both" else 1) + self.heights - 1 + self.heights * within_turn


class Series(Section):
    """Repeats a run's sample frames, or a whole scan."""

    count: FrameCount = 1
    interval_s: Duration | None = None
    """From start to start. Without it, each follows the last at once."""
    beam_off_between: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count == 1 and (self.interval_s or self.beam_off_between):
            raise ValueError("count: must be 2 or more for a series")
        if self.beam_off_between and not self.interval_s:
            raise ValueError("beam_off_between: needs interval_s")
        return self


class GeometryOptions(Section):
    source_object_mm: Positive | None = None
    """Where this sample stands, in place of the instrument's usual distance."""


class BeamOptions(Section):
    filters: tuple[Layer, ...] = ()


class Acquisition(Section):
    flat_frames: FrameCount = 50
    sample_frames: FrameCount = 2


class AnalysisOptions(Section):
    regions: dict[str, Region] = {}
    """By material. Without them, they are found in the image."""
    region_columns: Count = 10
    reject_counter_errors: bool = True
    correct_pile_up: bool = True
    decompose: bool = True


class CalibrationOptions(Section):
    voltage_kv: Kilovolts | None = None
    threshold_kev: Thresholds | None = None
    frames: Annotated[Whole, Field(ge=3, le=1000)] = 4


def _plain_text(text: str) -> str:
    if re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError("holds a control character")
    return text


class Experiment(Section):
    """An experiment file."""

    operator: Annotated[str, Field(max_length=200), AfterValidator(_plain_text)] = ""
    notes: Annotated[str, Field(max_length=20_000), AfterValidator(_plain_text)] = ""
    tags: Annotated[tuple[Name, ...], Field(max_length=100), BeforeValidator(as_list)] = ()
    sample: Sample
    beam: BeamOptions = BeamOptions()
    search: Search = Search()
    settings: Pinned | None = None
    acquisition: Acquisition = Acquisition()
    analysis: AnalysisOptions = AnalysisOptions()
    scan: Scan = Scan()
    series: Series = Series()
    calibration: CalibrationOptions = CalibrationOptions()
    geometry: GeometryOptions = GeometryOptions()
    _origin: str = PrivateAttr(default="experiment")

    @model_validator(mode="before")
    @classmethod
    def _default_contrast(cls, data: Any) -> Any:
        """A plan for elements needs no contrast pair; its radiographs then compare the first two layers."""
        if not isinstance(data, dict):
            return data
        sample = data.get("sample")
        search = data.get("search")
        if not isinstance(sample, dict) or "contrast" in sample:
            return data
        if not (isinstance(search, dict) and search.get("elements")):
            return data
        if not isinstance(sample.get("materials"), dict):
            return data
        names = list(sample["materials"])
        if sample.get("matrix"):
            names.insert(1, MATRIX)
        if len(names) < 2:
            raise ValueError("sample: needs two materials, or a material and sample.matrix")
        return {**data, "sample": {**sample, "contrast": names[:2]}}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scan.target_sigma_mg_ml and not self.search.elements:
            raise ValueError("scan.target_sigma_mg_ml: needs search.elements")
        if self.settings and self.search.threshold_pairs:
            raise ValueError("search.threshold_pairs: [settings] pins one pair already; keep one of them")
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

    def placed_on(self, config: InstrumentConfig) -> InstrumentConfig:
        """The instrument with the sample at the experiment's own distance, if it states one."""
        distance_mm = self.geometry.source_object_mm
        if distance_mm is None or distance_mm == config.geometry.source_object_mm:
            return config
        if distance_mm >= config.geometry.source_detector_mm:
            raise InputError(
                f"{self.origin}: geometry.source_object_mm: {distance_mm:g} mm is beyond the detector, "
                f"which is {config.geometry.source_detector_mm:g} mm from the source"
            )
        geometry = config.geometry.model_copy(update={"source_object_mm": distance_mm})
        return config.model_copy(update={"geometry": geometry})

    def replace(self, **tables: Any) -> Experiment:
        """A checked copy with some keys changed, as in `replace(search={"current_ua": 50})`."""
        data = self.model_dump()
        if "projections" not in self.scan.model_fields_set:  # so that a new budget may choose it
            del data["scan"]["projections"]
        for name, keys in tables.items():
            data[name] = {**(data.get(name) or {}), **keys} if isinstance(keys, dict) else keys
        return checked_experiment(data, self._origin, Path())


ExperimentLike = Experiment | str | Path | dict[str, Any]


def checked_experiment(data: dict[str, Any], origin: str, folder: Path) -> Experiment:
    """`origin` names it in messages, and the files that it names are relative to `folder`."""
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
        return checked_experiment(source, "experiment", Path())
    path = Path(source)
    return checked_experiment(parse_toml(read_text(path), path), str(path), path.parent)


def elements_mg_ml(experiment: Experiment) -> dict[str, dict[str, float]]:
    """What the layers were understood to hold: by layer and then by symbol, the heaviest element first."""
    return {
        name: {symbol: 1000 * density for symbol, density in layer.elements_g_cm3.items()}
        for name, layer in _layers(experiment).items()
    }


def describe_elements(experiment: Experiment) -> list[str]:
    """A line for each layer."""
    lines = []
    for name, elements in elements_mg_ml(experiment).items():
        amounts = ", ".join(f"{symbol} {float(f'{amount:.3g}'):g}" for symbol, amount in elements.items())
        lines.append(f"{name}: {amounts} mg/mL" if amounts else f"{name}: a tabulated curve")
    return lines


def _layers(experiment: Experiment) -> dict[str, Layer]:
    sample = experiment.sample
    others = {"container": sample.container} if sample.container else {}
    others |= {f"filter {layer.label}": layer for layer in experiment.beam.filters}
    others |= {f"filter {layer.label}": layer for layer in experiment.search.filter_choices}
    renamed = {
        f"{name} (around it)" if name in sample.layers else name: layer for name, layer in others.items()
    }
    return sample.layers | renamed
