"""The hardware abstraction: what a driver implements and a procedure relies on."""

from px3ctl.config.schema import Section as Options
from px3ctl.config.settings import DetectorSettings, SourceSettings
from px3ctl.hal.detector import Frame, PhotonCountingDetector
from px3ctl.hal.device import Check, Clock, Context, Device, VirtualClock
from px3ctl.hal.instrument import Instrument, build_instrument
from px3ctl.hal.source import SourceState, SourceStatus, XraySource
from px3ctl.hal.stage import SampleStage

__all__ = [
    "Check",
    "Clock",
    "Context",
    "DetectorSettings",
    "Device",
    "Frame",
    "Instrument",
    "Options",
    "PhotonCountingDetector",
    "SampleStage",
    "SourceSettings",
    "SourceState",
    "SourceStatus",
    "VirtualClock",
    "XraySource",
    "build_instrument",
]
