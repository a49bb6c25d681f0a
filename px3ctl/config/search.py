"""The [search] and [settings] tables: what the optimiser may choose, or what the user has pinned."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal, Self

import xraylib
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from px3ctl.config.layers import Layer
from px3ctl.config.schema import (
    Count,
    NonNegative,
    Positive,
    Section,
    as_key_fault,
    as_list,
    one_of,
    validate,
)
from px3ctl.config.settings import Focus
from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import MAX_KEV
from px3ctl.physics.modalities import MODALITIES
from px3ctl.pixirad import DEFAULT_COUNT_MODE, CountMode, threshold_dac

MAX_AXIS = 1000
MAX_ELEMENTS = 4
MAX_PAIRS = 6

ModelName = Literal["physical", "paper"]
ModalityName = Annotated[str, one_of(MODALITIES)]
Modalities = Annotated[tuple[ModalityName, ...], Field(min_length=1), BeforeValidator(as_list)]
FocusName = Annotated[Focus, one_of(Focus)]
CountModeName = Annotated[CountMode, one_of(CountMode)]


class _Range(Section):
    min: Positive
    max: Positive
    step: Positive = 1.0


def _expand(value: Any) -> Any:
    if not isinstance(value, dict):
        return as_list(value)
    with as_key_fault():
        span = validate(_Range, value, "")
    if span.min > span.max:
        raise ValueError(f"min = {span.min:g} exceeds max = {span.max:g}")
    steps = (span.max - span.min) / span.step + 1e-9
    if steps >= MAX_AXIS:
        raise ValueError(f"more than the limit of {MAX_AXIS} values; use a larger step")
    return [round(span.min + index * span.step, 9) for index in range(math.floor(steps) + 1)]


def _in_kilo(value: float) -> float:
    if value > MAX_KEV:
        hint = f"; the unit is k(e)V, so did you mean {value / 1000:g}?" if value >= 1000 else ""
        raise ValueError(f"{value:g} exceeds {MAX_KEV}{hint}")
    return value


Kilovolts = Annotated[Count, AfterValidator(_in_kilo)]
Kev = Annotated[Positive, AfterValidator(_in_kilo)]
_Ascending = AfterValidator(lambda values: tuple(sorted(set(values))))
Voltages = Annotated[
    tuple[Kilovolts, ...], Field(min_length=1, max_length=MAX_AXIS), BeforeValidator(_expand), _Ascending
]
Thresholds = Annotated[tuple[Kev, ...], Field(max_length=MAX_AXIS), BeforeValidator(_expand), _Ascending]


def element_symbols(names: tuple[str, ...]) -> tuple[str, ...]:
    """Symbols or English names, as symbols."""
    symbols = []
    for name in names:
        shares = parse_compound(name).mass_fractions
        if len(shares) != 1:
            raise ValueError(f"{name!r} is not an element")
        symbols.append(str(xraylib.AtomicNumberToSymbol(shares[0][0])))
    if len(set(symbols)) < len(symbols):
        raise ValueError("an element is named twice")
    if len(symbols) > MAX_ELEMENTS:
        raise ValueError(f"at most {MAX_ELEMENTS} elements can be mapped in one scan")
    return tuple(symbols)


class WorstCase(Section):
    """Maximise the lowest CNR over further pairs of materials and a range of one quantity."""

    pairs: tuple[tuple[str, str], ...] = ()
    vary: str | None = None
    """MATERIAL.COMPONENT or MATERIAL.thickness_mm."""
    range: tuple[NonNegative, NonNegative] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.vary is None) != (self.range is None):
            raise ValueError("vary and range go together")
        return self


class Search(Section):
    model: Annotated[ModelName, one_of(ModelName)] = "physical"
    modalities: Modalities = ("KES", "ABS")
    voltage_kv: Voltages | None = None
    threshold_kev: Thresholds | None = None
    current_ua: Count | None = None
    exposure_s: Positive | None = None
    count_level: Positive | None = None
    time_budget_s: Annotated[Positive, Field(le=1e7)] | None = None
    target_cnr: Positive | None = None
    count_mode: CountModeName = DEFAULT_COUNT_MODE
    focus: FocusName | None = None
    max_spot_um: Positive | None = None
    max_power_w: Positive | None = None
    filter_choices: Annotated[tuple[Layer, ...], Field(max_length=100)] = ()
    worst_case: WorstCase = WorstCase()
    elements: Annotated[tuple[str, ...], BeforeValidator(as_list), AfterValidator(element_symbols)] = ()
    """Plan a scan for the precision of their concentrations."""
    threshold_pairs: Annotated[tuple[tuple[Kev, Kev], ...], Field(max_length=MAX_PAIRS)] = ()
    """Use these for that scan, and choose only their shares of the time."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.threshold_kev is not None and len(self.threshold_kev) < 2:
            raise ValueError("threshold_kev needs at least two different values")
        aims = [name for name in ("count_level", "time_budget_s", "target_cnr") if getattr(self, name)]
        if self.count_level and self.exposure_s:
            aims.append("exposure_s")
        if len(aims) > 1:
            raise ValueError(f"{aims[0]} and {aims[1]} both set the exposure; keep one")
        if self.model == "paper" and (self.time_budget_s or self.target_cnr):
            raise ValueError(f"{aims[0]} needs the physical model; the paper model ignores frame counts")
        self._check_spectral()
        return self

    def _check_spectral(self) -> None:
        if self.elements and self.model == "paper":
            raise ValueError("elements need the physical model")
        if self.threshold_pairs and not self.elements:
            raise ValueError("threshold_pairs: needs elements; one pair is pinned under [settings]")
        if any(low >= high for low, high in self.threshold_pairs):
            raise ValueError("threshold_pairs: in each, the low threshold must be below the high one")
        distinct = {(threshold_dac(low), threshold_dac(high)) for low, high in self.threshold_pairs}
        if len(distinct) < len(self.threshold_pairs):
            raise ValueError("threshold_pairs: two are the same")


class Pinned(Section):
    """Settings to use as they are, without a search."""

    voltage_kv: Kilovolts
    current_ua: Count
    exposure_s: Positive
    low_kev: Kev
    high_kev: Kev
    modality: ModalityName | None = None
    focus: FocusName | None = None
    count_mode: CountModeName | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low_kev >= self.high_kev:
            raise ValueError("low_kev must be below high_kev")
        return self
