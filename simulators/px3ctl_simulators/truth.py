"""The simulator's true parameters: the [simulator] table, which the optimiser is never told."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import NonNegative, Number, Positive, Section, Whole, validate
from px3ctl.physics.response import NOMINAL_SIGMA_KEV

Share = Annotated[NonNegative, Field(le=1)]


class Truth(Section):
    flux_scale: Positive = 1.0
    extra_aluminium_mm: NonNegative = 0.0
    threshold_offset_kev: Number = 0.0
    resolution_sigma_kev: Positive = NOMINAL_SIGMA_KEV
    dead_time_s: NonNegative | None = None
    excess_noise: bool = False
    counter_error_share: Share = 0.0

    gain_map: str | None = None
    gain_spread: Share = 0.08
    dead_pixel_share: Share = 1e-4
    dead_columns: tuple[Annotated[Whole, Field(ge=0)], ...] = (0,)
    hot_pixel_share: Share = 0.0
    unstable_pixel_share: Share = 0.0
    threshold_dispersion_kev: Annotated[NonNegative, Field(le=1)] = 0.0
    unit_seed: Annotated[Whole, Field(ge=0)] = 0
    """Fixes the pixel pattern, which belongs to the unit and not to a run."""

    drift_per_hour: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    beam_nonuniformity: Annotated[NonNegative, Field(le=0.5)] = 0.0
    focal_spot_blur: bool = False

    needs_warm_up: bool = False
    interlock_open: bool = False
    wire: dict[str, Any] = {}
    """Options of the serial and EPICS servers."""


def read_truth(config: InstrumentConfig) -> Truth:
    keys = config.simulator.model_extra if config.simulator else None
    return validate(Truth, keys or {}, f"{config.origin}: [simulator]")
