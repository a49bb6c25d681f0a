"""Acquisition control for K-edge subtraction imaging.

The names below are the public API, with those of `px3ctl.hal`, `px3ctl.testing` and `px3ctl.bluesky`.
They are imported on first use, so that the command line starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from px3ctl.errors import (
    BeamError,
    BusyError,
    Cancelled,
    CommunicationError,
    DeviceError,
    FrameError,
    InputError,
    LimitError,
    MotionError,
    Px3Error,
    StorageError,
)

if TYPE_CHECKING:
    from px3ctl.acquisition.session import Session
    from px3ctl.acquisition.steps import Shot, Step
    from px3ctl.api.acquire import calibrate, connect, finish, record, run, scan, screen
    from px3ctl.api.analyze import Analysis, analyze, analyze_files, analyze_frames, analyze_screening
    from px3ctl.api.plan import Optimum, Sweep, optimize, sweep, write_response
    from px3ctl.api.reconstruct import Volume, open_volume, reconstruct
    from px3ctl.api.runs import Run, export, open_run
    from px3ctl.config.calibration import load_calibration
    from px3ctl.config.experiment import Experiment, load_experiment
    from px3ctl.config.instrument import load_instrument
    from px3ctl.config.settings import Settings
    from px3ctl.monitor import Progress
    from px3ctl.planning.plan import Plan

_HOMES = {
    "api.acquire": "calibrate connect finish record run scan screen",
    "api.analyze": "Analysis analyze analyze_files analyze_frames analyze_screening",
    "api.plan": "Optimum Sweep optimize sweep write_response",
    "api.reconstruct": "Volume open_volume reconstruct",
    "api.runs": "Run export open_run",
    "config.calibration": "load_calibration",
    "config.experiment": "Experiment load_experiment",
    "config.instrument": "load_instrument",
    "config.settings": "Settings",
    "planning.plan": "Plan",
    "monitor": "Progress",
    "acquisition.session": "Session",
    "acquisition.steps": "Shot Step",
}

__all__ = [
    "Analysis", "BeamError", "BusyError", "Cancelled", "CommunicationError", "DeviceError", "Experiment",
    "FrameError", "InputError", "LimitError", "MotionError", "Optimum", "Plan", "Progress", "Px3Error", "Run",
    "Session", "Settings", "Shot", "Step", "StorageError", "Sweep", "Volume", "analyze", "analyze_files",
    "analyze_frames", "analyze_screening", "calibrate", "connect", "export", "finish", "load_calibration",
    "load_experiment", "load_instrument", "open_run", "open_volume", "optimize", "reconstruct", "record",
    "run", "scan", "screen", "sweep", "write_response",
]  # fmt: skip


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("px3ctl")
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"px3ctl.{module}"), name)
        raise AttributeError(f"module 'px3ctl' has no attribute {name!r}")
