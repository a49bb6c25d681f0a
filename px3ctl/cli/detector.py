"""The operator's commands for the detector's cooler and bias."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import px3ctl
from px3ctl.cli import common
from px3ctl.cli.common import InstrumentOption, JsonOption, TrafficOption, app
from px3ctl.cli.operate import show_outcome

if TYPE_CHECKING:
    from px3ctl.acquisition.operate import Direction
    from px3ctl.monitor import Progress


@app.command("cool-detector")
def cool_detector(
    instrument: InstrumentOption = "sim", as_json: JsonOption = False, traffic: TrafficOption = None
) -> None:
    """Cool the detector's sensor, and set its bias."""
    _change_temperature("cool", instrument, as_json, traffic)


@app.command("warm-detector")
def warm_detector(
    instrument: InstrumentOption = "sim", as_json: JsonOption = False, traffic: TrafficOption = None
) -> None:
    """Warm the detector's sensor for power-off."""
    _change_temperature("warm", instrument, as_json, traffic)


def _change_temperature(direction: Direction, instrument: str, as_json: bool, traffic: Path | None) -> None:
    from px3ctl.acquisition.operate import change_temperature
    from px3ctl.monitor import Monitor

    config = px3ctl.load_instrument(instrument)
    with common.interruptible(), common.traffic_log(traffic), common.progress_bars() as bars:
        sentences, readings = change_temperature(config, direction, Monitor(bars or _progress_lines()))
    show_outcome(config, {"notes": sentences, "detector": readings}, sentences, as_json)


def _progress_lines() -> Callable[[Progress], None]:
    """For a log file: this takes minutes, so each further quarter gets a line."""
    quarters: dict[str, int] = {}

    def report(progress: Progress) -> None:
        quarter = 4 * progress.done // progress.total
        if quarter > quarters.get(progress.task, -1):
            quarters[progress.task] = quarter
            print(f"{progress.task}: {progress.done} %", file=sys.stderr, flush=True)

    return report
