"""When each repeat of a series starts."""

from __future__ import annotations

import math
from dataclasses import replace

from px3ctl.acquisition.steps import Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.procedures.job import MAX_FRAMES_IN_FILE
from px3ctl.procedures.sequence import durations

_TEST_SHARE = 1 / 16  # of an exposure
_SLACK_S = 1.0


def repeated(
    before: list[Step], repeat: list[Step], experiment: Experiment, config: InstrumentConfig
) -> list[Step]:
    """The steps `before`, and then `repeat` as often as `[series]` says. All steps must have their settings.

    Raises:
        InputError: A repeat takes longer than the interval, or there are too many frames.
    """
    series = experiment.series
    if (frames := series.count * sum(step.slots for step in repeat)) > MAX_FRAMES_IN_FILE:
        raise InputError(f"{experiment.origin}: {frames} frames exceed the limit of {MAX_FRAMES_IN_FILE}")
    if series.interval_s is None:
        return before + repeat * series.count
    each_s = durations(repeat * 2, config).total_s - durations(repeat, config).total_s
    if each_s > series.interval_s + 1e-9:
        raise InputError(
            f"{experiment.origin}: series.interval_s: each repeat takes {each_s:.4g} s, which is more than "
            f"{series.interval_s:g} s"
        )
    first_s = _lead_s(before, repeat, config)
    steps = list(before)
    for number in range(series.count):
        start_s = first_s + number * series.interval_s
        steps += [replace(repeat[0], start_s=start_s, keep_beam=not series.beam_off_between), *repeat[1:]]
    return steps


def _lead_s(before: list[Step], repeat: list[Step], config: InstrumentConfig) -> float:
    """Time for all that precedes the first repeat, so that the first interval is as long as the others."""
    exposures_s = [each.exposure_s for each in {step.settings for step in repeat} if each is not None]
    tests_s = _TEST_SHARE * sum(exposures_s) + len(exposures_s) * config.detector.threshold_change_s
    ready_s = config.source.settle_s + 2 * config.stage.move_s
    return math.ceil(durations(before, config).total_s + tests_s + ready_s + _SLACK_S)
