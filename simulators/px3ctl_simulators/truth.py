"""The simulator's true parameters: the [simulator] table, which the optimiser is never told."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from px3ctl.config.instrument import DetectorSpec, InstrumentConfig
from px3ctl.config.schema import NonNegative, Number, Positive, Section, Whole, validate
from px3ctl.config.tables import ResponseTable
from px3ctl.errors import InputError
from px3ctl.inputs.text import read_bytes
from px3ctl.physics.grid import Floats
from px3ctl.physics.response import NOMINAL_CLOUD_UM, NOMINAL_SIGMA_KEV
from px3ctl.physics.sensor import CLOUD_RANGE_UM

Share = Annotated[NonNegative, Field(le=1)]
_SEAM_GAIN = 1.27  # a real unit's correction map holds 0.75 to 0.83 there
_HOT_COUNTS_PER_S = (500, 5000)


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


def read_gain_map(path: Path, spec: DetectorSpec) -> Floats:
    """Relative responses from a correction map, the vendor's or a TIFF of it; 0 for dead pixels."""
    is_tiff = path.suffix.lower() in (".tif", ".tiff")
    correction = _tiff_map(path, spec) if is_tiff else _vendor_map(path, spec)
    if np.mean((correction > 0.3) & (correction < 3)) < 0.8:
        raise InputError(
            f"{path}: its values are not near 1; a correction map holds factors, as 32-bit floats"
        )
    gain: Floats = np.divide(1, correction, out=np.zeros_like(correction), where=correction > 1e-3)
    return gain


def _tiff_map(path: Path, spec: DetectorSpec) -> Floats:
    from px3ctl.storage.tiff import open_tiff

    with open_tiff(path) as stacks:
        if (count := sum(stack.count for stack in stacks)) != 1:
            raise InputError(f"{path}: has {count} images, but a correction map is one")
        (image,) = stacks[0].images(two_colour=False)
    if image.shape not in ((spec.rows, spec.columns), (spec.columns, spec.rows)):
        raise InputError(
            f"{path}: has {image.shape[0]} × {image.shape[1]} pixels, "
            f"but the detector has {spec.rows} × {spec.columns}"
        )
    return (image if image.shape[0] == spec.rows else image.T).astype(float, order="C")


def _vendor_map(path: Path, spec: DetectorSpec) -> Floats:
    """A .crrm, .crrmnp or .crrmnps file."""
    data = read_bytes(path, 2**28)
    if len(data) != 4 * spec.rows * spec.columns:
        raise InputError(
            f"{path}: has {len(data)} bytes, but a correction map of {spec.columns} × {spec.rows} "
            f"float32 values has {4 * spec.rows * spec.columns}"
        )
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data, "<f4").reshape(spec.columns, spec.rows).T.astype(float, order="C")


class PixelPattern:
    """What sets one pixel apart from the next: gain, threshold error and defects."""

    def __init__(self, config: InstrumentConfig, truth: Truth) -> None:
        spec = config.detector
        shape = spec.rows, spec.columns
        rng = np.random.default_rng(truth.unit_seed)
        if truth.gain_map:
            self.gain = read_gain_map(config.origin.parent / Path(truth.gain_map).expanduser(), spec)
        else:
            if any(column >= spec.columns for column in truth.dead_columns):
                raise InputError(f"{config.origin}: simulator.dead_columns: beyond {spec.columns - 1}")
            self.gain = rng.lognormal(-(truth.gain_spread**2) / 2, truth.gain_spread, shape)
            self.gain[:, spec.seam_columns] *= _SEAM_GAIN
            self.gain[rng.random(shape) < truth.dead_pixel_share] = 0
            self.gain[:, list(truth.dead_columns)] = 0
        self.hot = np.nonzero(rng.random(shape) < truth.hot_pixel_share)
        self.hot_counts_per_s = rng.uniform(*_HOT_COUNTS_PER_S, self.hot[0].size)
        self.unstable = np.nonzero(rng.random(shape) < truth.unstable_pixel_share)
        self.threshold_error_kev = (
            rng.normal(0, truth.threshold_dispersion_kev, (2, *shape))
            if truth.threshold_dispersion_kev
            else None
        )
