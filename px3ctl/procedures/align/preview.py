"""`px3ctl preview`: one look at the sample."""

from __future__ import annotations

from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.monitor import Monitor
from px3ctl.procedures.align.glance import glance
from px3ctl.processing.bad_pixels import find_defects, known_defects
from px3ctl.radiography.live import Exposure, Meter, View

FLAT_FRAMES = 5


def preview_time_s(config: InstrumentConfig, settings: Settings, frames: int) -> float:
    frame_s = settings.exposure_s + config.detector.readout_s
    return config.source.settle_s + config.stage.move_s + (FLAT_FRAMES + frames) * frame_s


def take_preview(
    session: Session, experiment: Experiment, settings: Settings, frames: int
) -> tuple[View, Exposure]:
    """EMITS X-RAYS, and leaves the sample in the beam."""
    flat, sample = glance(session, settings, [Step("flat", FLAT_FRAMES), Step("sample", frames)], Monitor())
    mask = known_defects(flat.mean.shape, session.config) | find_defects(flat)
    meter = Meter(experiment, session.config, session.settings)
    view = meter.view(sample.mean, flat.mean, mask)
    return view, meter.read(view)
