"""`px3ctl center`: where the rotation axis is, and the moves that would put the sample on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import FrameError, InputError, LimitError
from px3ctl.hal import SampleStage
from px3ctl.monitor import Monitor
from px3ctl.procedures.align.glance import glance
from px3ctl.processing.bad_pixels import find_defects, known_defects
from px3ctl.radiography.centring import NothingInView, Placement, locate
from px3ctl.radiography.live import Meter

_FRAMES = 3
_CENTRED_PX = 3
_CENTRED_SHARE = 0.005  # of the detector's width
_AXIS_ADVICE_SHARE = 0.02  # of the detector's width
_CENTRING = ("centring_x", "centring_y")


@dataclass(frozen=True, kw_only=True)
class Centring:
    """NaN stands for what the views do not tell."""

    axis_offset_px: float
    axis_tilt_deg: float
    sample_offset_mm: tuple[float, float]
    """From the axis: at 0°, along rising columns and along the beam."""
    stays_in_view: bool
    fits_when_centred: bool | None
    is_centred: bool
    moves_mm: dict[str, float]
    """By centring motor, how far to move it."""
    targets_mm: dict[str, float]
    """Where those moves end, for the motors that the stage has."""
    advice: tuple[str, ...]


def centring_time_s(config: InstrumentConfig, settings: Settings) -> float:
    frames_s = 5 * _FRAMES * (settings.exposure_s + config.detector.readout_s)
    return config.source.settle_s + config.stage.move_s + frames_s + 270 / config.stage.rotation_deg_s


def check_centring(
    session: Session, experiment: Experiment, settings: Settings, monitor: Monitor
) -> Centring:
    """Take four views, and turn back. EMITS X-RAYS."""
    stage = session.instrument.stage
    angles = [_reachable(stage, angle_deg) for angle_deg in (0, 90, 180, 270)]
    order = sorted(angles)
    steps = [Step("flat", _FRAMES), *(Step("sample", _FRAMES, angle_deg=angle) for angle in order)]
    steps.append(Step("rest", angle_deg=stage.angle_deg()))
    flat, *taken = glance(session, settings, steps, monitor)
    mask = known_defects(flat.mean.shape, session.config) | find_defects(flat)
    meter = Meter(experiment, session.config, session.settings)
    # Uncorrected, dead time can hide light matter altogether.
    views = [
        meter.view(taken[order.index(angle)].mean, flat.mean, mask).corrected.sum(axis=0) for angle in angles
    ]
    try:
        placement = locate(flat.mean.sum(axis=0), views, mask == 0)
    except NothingInView:
        raise FrameError(
            "no sample shows in any view; is it mounted, and at the height of the beam?"
        ) from None
    return _judged(placement, session.config, stage)


def apply_centring(session: Session, centring: Centring) -> None:
    if not centring.targets_mm:
        raise InputError("this stage has no centring motors; move the sample by hand")
    for axis, target_mm in centring.targets_mm.items():
        session.instrument.stage.check_position(axis, target_mm)
    for axis, target_mm in centring.targets_mm.items():
        session.move_axis(axis, target_mm)


def _reachable(stage: SampleStage, angle_deg: float) -> float:
    limits = stage.rotation_limits_deg
    if limits is None:
        raise LimitError("this stage cannot rotate, so there is nothing to centre")
    for turned_deg in (angle_deg, angle_deg - 360, angle_deg + 360):
        if limits[0] <= turned_deg <= limits[1]:
            return turned_deg
    raise LimitError(
        f"centring needs a view at {angle_deg:g}°, but the stage turns from {limits[0]:g} to {limits[1]:g}°"
    )


def _judged(placement: Placement, config: InstrumentConfig, stage: SampleStage) -> Centring:
    pixel_mm = config.sample_pixel_um / 1000
    axis = 0.0 if math.isnan(placement.axis) else placement.axis
    room = config.detector.columns / 2 - abs(axis)
    off_axis = math.hypot(placement.x, placement.y)
    offsets_mm = (placement.x * pixel_mm, placement.y * pixel_mm)
    moves_mm = {
        name: round(-offset, 4)
        for name, offset in zip(_CENTRING, offsets_mm, strict=True)
        if math.isfinite(offset)
    }
    axes = stage.axes
    return Centring(
        axis_offset_px=placement.axis,
        axis_tilt_deg=placement.tilt_deg,
        sample_offset_mm=offsets_mm,
        stays_in_view=placement.is_whole and off_axis + placement.half_width <= room,
        fits_when_centred=placement.half_width <= room if math.isfinite(placement.half_width) else None,
        is_centred=placement.is_whole
        and off_axis <= max(_CENTRED_PX, _CENTRED_SHARE * config.detector.columns),
        moves_mm=moves_mm,
        targets_mm={name: stage.position_mm(name) + move for name, move in moves_mm.items() if name in axes},
        advice=tuple(_advice(placement, config)),
    )


def _advice(placement: Placement, config: InstrumentConfig) -> list[str]:
    advice = []
    if not placement.is_whole and math.isfinite(placement.half_width):
        advice.append("The sample left the field in some views. Make the moves, and check again.")
    elif not placement.is_whole:
        advice.append(
            "No view showed both edges of the sample. Make the moves and check again; if it still does not "
            "fit, it must stand farther from the source."
        )
    if math.isnan(placement.axis):
        advice.append("Opposite views have too little in common to show the axis.")
    elif abs(placement.axis) > _AXIS_ADVICE_SHARE * config.detector.columns:
        shift_mm = abs(placement.axis) * config.sample_pixel_um / 1000
        towards = "falling" if placement.axis > 0 else "rising"
        advice.append(
            f"To use the whole field, shift the stage's in_mm by {shift_mm:.3f} mm towards {towards} columns."
        )
    return advice
