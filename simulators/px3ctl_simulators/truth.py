"""The simulator's true parameters: the [simulator] table, which the optimiser is never told."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import NonNegative, Number, Positive, Section, Whole, validate
from px3ctl.config.tables import ResponseTable
from px3ctl.errors import InputError
from px3ctl.physics.response import NOMINAL_CLOUD_UM, NOMINAL_SIGMA_KEV
from px3ctl.physics.sensor import CLOUD_RANGE_UM

Share = Annotated[NonNegative, Field(le=1)]


class Truth(Section):
    flux_scale: Positive = 1.0
    extra_aluminium_mm: NonNegative = 0.0
    threshold_offset_kev: Number = 0.0
    resolution_sigma_kev: Positive = NOMINAL_SIGMA_KEV
    cloud_sigma_um: Annotated[Number, Field(ge=CLOUD_RANGE_UM[0], le=CLOUD_RANGE_UM[1])] = NOMINAL_CLOUD_UM
    response: ResponseTable | None = None
    """Replaces the computed response, with its resolution and cloud."""
    dead_time_s: NonNegative | None = None
    pile_up: Literal["formula", "paralysable", "non-paralysable"] = "formula"
    """The model's formula, or a train of shaped pulses and a counter of either kind."""
    excess_noise: bool = False
    counter_error_share: Share = 0.0
    counter_errors_per_count: Annotated[NonNegative, Field(le=1e-3)] = 0.0
    """What each count adds to the odds that its counter is corrupted."""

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

    axis_offset_px: Number = 0.0
    """The rotation axis from the detector's centre, towards rising columns."""
    axis_tilt_deg: Annotated[Number, Field(ge=-10, le=10)] = 0.0
    """Positive where the axis's column rises with the row."""
    sample_offset_mm: tuple[Number, Number] = (0.0, 0.0)
    """How far off the axis the sample is mounted: at angle 0, along rising columns and along the beam."""

    needs_warm_up: bool = False
    interlock_open: bool = False
    wire: dict[str, Any] = {}
    """Options of the serial and EPICS servers."""


def read_truth(config: InstrumentConfig) -> Truth:
    simulator = config.simulator
    keys = {**(simulator.model_extra or {}), "response": simulator.response} if simulator else {}
    truth = validate(Truth, keys, f"{config.origin}: [simulator]")
    if truth.response or config.detector.response:
        for key in {"resolution_sigma_kev", "cloud_sigma_um"} & truth.model_fields_set:
            raise InputError(
                f"{config.origin}: [simulator]: {key}: the response table includes it; remove one"
            )
    return truth
