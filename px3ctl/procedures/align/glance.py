"""Taking a few steps into memory, through the same executor as a recorded procedure."""

from __future__ import annotations

from collections.abc import Sequence

from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Booking, Shot, Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.monitor import Monitor, Progress
from px3ctl.planning.view import view_warnings
from px3ctl.processing.averaging import Average, Averager
from px3ctl.storage.output import describe_time

_LONGEST_S = 1.0


class _Means:
    """A writer that stores nothing."""

    def __init__(self) -> None:
        self.averages: list[Average] = []
        self._averager: Averager | None = None

    def holds(self, booking: Booking) -> bool:
        return False

    def store(self, booking: Booking, shot: Shot) -> None:
        if shot.good and shot.kind != "test":
            # The first step's flats tell the later ones the pixels' gains.
            flat = self.averages[0].mean if self.averages else None
            self._averager = self._averager or Averager(flat=flat)
            self._averager.add(shot.counts)

    def complete(self, booking: Booking) -> None:
        if self._averager is not None:
            self.averages.append(self._averager.result())
        self._averager = None

    def commit(self) -> None:
        pass


def glance(session: Session, settings: Settings, steps: Sequence[Step], monitor: Monitor) -> list[Average]:
    """The mean frame of each step that takes frames, after an overflow test. EMITS X-RAYS."""
    bookings = [Booking(Step("test", settings=settings))]
    bookings += [Booking(step, progress=Progress("views", n, len(steps))) for n, step in enumerate(steps, 1)]
    means = _Means()
    with session.guard(), session.executing(monitor) as executor:
        session.instrument.source.require_ready()
        executor.run(bookings, means)
    return means.averages


def glance_settings(plan: Settings, exposure_s: float | None) -> Settings:
    """A plan's settings, by default with an exposure that nobody minds waiting for."""
    return Settings(
        voltage_kv=plan.voltage_kv,
        current_ua=plan.current_ua,
        exposure_s=min(plan.exposure_s, _LONGEST_S) if exposure_s is None else exposure_s,
        low_kev=plan.low_kev,
        high_kev=plan.high_kev,
        focus=plan.focus,
        count_mode=plan.count_mode,
    )


def briefing(
    what: str, experiment: Experiment, config: InstrumentConfig, settings: Settings, beam_time_s: float | None
) -> str:
    """What an operator is shown before X-rays go on."""
    label = " (simulated)" if config.is_simulated else ""
    lines = [f"{experiment.sample.name} on {config.name}{label}: {what} at {Settings.describe(settings)}"]
    if filters := experiment.beam.filters:
        lines.append(f"In the beam there must be: {', '.join(layer.label for layer in filters)}")
    if distance_mm := experiment.geometry.source_object_mm:
        lines.append(f"The sample must stand {distance_mm:g} mm from the source")
    lines += [f"Note that {caution}" for caution in view_warnings(experiment, config, settings.focus)]
    if beam_time_s is not None:
        lines.append(f"X-rays on for about {describe_time(beam_time_s)}")
    return "\n".join(lines)
