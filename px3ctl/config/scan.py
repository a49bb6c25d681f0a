"""The [scan] and [series] tables."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from px3ctl.config.schema import Count, Number, Positive, Section, as_list, one_of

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
