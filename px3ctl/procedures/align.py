"""Looking at the sample and centring it: `px3ctl preview` and `px3ctl center`. Nothing is recorded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import PlacedStep, Shot, Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import FrameError, InputError, LimitError
from px3ctl.hal import SampleStage
from px3ctl.monitor import Monitor, Progress
from px3ctl.planning.plan import plain_settings
from px3ctl.planning.steps import overflow_tests
from px3ctl.planning.timing import duration
from px3ctl.planning.warnings import view_warnings
from px3ctl.procedures.procedure import briefing_lines
from px3ctl.processing.averaging import Average, Averager
from px3ctl.radiography.centring import NothingInView, Placement, locate
from px3ctl.radiography.live import Exposure, LiveImage, Meter
from px3ctl.storage.output import describe_time

_LONGEST_S = 1.0
_PREVIEW_FLATS = 5
_CENTRING_FRAMES = 3
_CENTRING_ANGLES_DEG = (0, 90, 180, 270)
_CENTRED_PX = 3
_CENTRED_SHARE = 0.005  # of the detector's width
_AXIS_ADVICE_SHARE = 0.02  # of the detector's width
_CENTRING = ("centring_x", "centring_y")


class _Means(Writer):
    """A writer that stores nothing."""

    def __init__(self) -> None:
        self.averages: list[Average] = []
        self._averager: Averager | None = None

    def store(self, placed: PlacedStep, shot: Shot) -> None:
        if shot.good and shot.kind != "test":
            # The first step's flats tell the later ones the pixels' gains.
            flat = self.averages[0].mean if self.averages else None
            self._averager = self._averager or Averager(flat=flat)
            self._averager.add(shot.counts)

    def complete(self, placed: PlacedStep) -> None:
        if self._averager is not None:
            self.averages.append(self._averager.result())
        self._averager = None


def _take_means(session: Session, steps: list[Step], monitor: Monitor) -> list[Average]:
    """The mean frame of each step that takes frames, after an overflow test. EMITS X-RAYS."""
    placed = [PlacedStep(test) for test in overflow_tests(steps)]
    placed += [PlacedStep(step, progress=Progress("views", n, len(steps))) for n, step in enumerate(steps, 1)]
    means = _Means()
    with session.guard(), session.executing(monitor) as executor:
        session.instrument.source.require_ready()
        executor.run(placed, means)
    return means.averages


def _beam_time_s(steps: list[Step], config: InstrumentConfig) -> float:
    return duration([*overflow_tests(steps), *steps], config).beam_s


def preview_settings(plan: Settings, exposure_s: float | None) -> Settings:
    """A plan's settings, by default with an exposure that nobody minds waiting for."""
    if exposure_s is None:
        exposure_s = min(plan.exposure_s, _LONGEST_S)
    return replace(plain_settings(plan), exposure_s=exposure_s)


def briefing(
    what: str, experiment: Experiment, config: InstrumentConfig, settings: Settings, beam_time_s: float | None
) -> str:
    """What an operator is shown before X-rays go on."""
    notes = view_warnings(experiment, config, settings.focus)
    lines = briefing_lines(f"{what} at {Settings.describe(settings)}", experiment, config, notes)
    if beam_time_s is not None:
        lines.append(f"X-rays on for about {describe_time(beam_time_s)}")
    return "\n".join(lines)


def _preview_steps(settings: Settings, frames: int) -> list[Step]:
    return [Step("flat", _PREVIEW_FLATS, settings), Step("sample", frames, settings)]


def preview_time_s(config: InstrumentConfig, settings: Settings, frames: int) -> float:
    return _beam_time_s(_preview_steps(settings, frames), config)


def take_preview(
    session: Session, experiment: Experiment, settings: Settings, frames: int
) -> tuple[LiveImage, Exposure]:
    """EMITS X-RAYS, and leaves the sample in the beam."""
    flat, sample = _take_means(session, _preview_steps(settings, frames), Monitor())
    meter = Meter(experiment, session.config, session.settings)
    view = meter.view(sample.mean, sample.frames, meter.flat_field(flat))
    return view, meter.read(view)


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


def _centring_steps(settings: Settings, angles_deg: Sequence[float]) -> list[Step]:
    views = [Step("sample", _CENTRING_FRAMES, settings, angle_deg) for angle_deg in angles_deg]
    return [Step("flat", _CENTRING_FRAMES, settings), *views]


def centring_time_s(config: InstrumentConfig, settings: Settings) -> float:
    return _beam_time_s(_centring_steps(settings, _CENTRING_ANGLES_DEG), config)


def check_centring(
    session: Session, experiment: Experiment, settings: Settings, monitor: Monitor
) -> Centring:
    """Take four views, and turn back. EMITS X-RAYS."""
    stage = session.instrument.stage
    angles = [_reachable(stage, angle_deg) for angle_deg in _CENTRING_ANGLES_DEG]
    order = sorted(angles)
    steps = [*_centring_steps(settings, order), Step("rest", angle_deg=stage.angle_deg())]
    flat, *taken = _take_means(session, steps, monitor)
    meter = Meter(experiment, session.config, session.settings)
    flat_field = meter.flat_field(flat)
    open_beam = flat_field.mean.sum(axis=0)
    # Uncorrected, dead time can hide light matter altogether.
    views = [meter.view(taken[order.index(angle)].mean, _CENTRING_FRAMES, flat_field) for angle in angles]
    try:
        placement = locate(
            open_beam, [view.transmission.total * open_beam for view in views], flat_field.mask == 0
        )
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
