"""Commands for the source alone, whatever state the other devices and their drivers are in."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Literal

from px3ctl.acquisition.beam import UNCONFIRMED, Beam
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import BusyError, DeviceError
from px3ctl.hal import Check, Context, SourceState, SourceStatus, XraySource, build_instrument
from px3ctl.hal.instrument import build_device
from px3ctl.monitor import Monitor
from px3ctl.signals import refuse_if_terminated, uninterrupted

Programme = Literal["warm-up", "self-test"]


def beam_off(config: InstrumentConfig) -> SourceStatus:
    with _source_alone(config) as source:
        try:
            with uninterrupted():
                source.connect_and_stop()
        except BusyError:
            raise
        except DeviceError as error:
            error.add_note(UNCONFIRMED)
            raise
        return source.status()


def reset_overload(config: InstrumentConfig) -> SourceStatus:
    with _source_alone(config) as source:
        source.connect()
        source.reset_overload()
        return source.status()


def run_programme(
    config: InstrumentConfig, programme: Programme, confirm: Callable[[], None], monitor: Monitor
) -> tuple[SourceStatus, list[Check]]:
    """Warm up or self-test the source, once `confirm` has returned. EMITS X-RAYS.

    Returns the status afterwards, and a self-test's verdict.
    """

    def report(share: float) -> None:
        monitor.report(programme, round(100 * share), 100)

    refuse_if_terminated()
    with _source_alone(config) as source:
        source.connect()
        if programme != "warm-up" or source.status().state is not SourceState.NEEDS_WARM_UP:
            source.require_ready()
        confirm()
        run = source.warm_up if programme == "warm-up" else source.self_test
        verdict = Beam(source).run_programme(lambda: run(report))
        return source.status(), verdict or []


@contextmanager
def _source_alone(config: InstrumentConfig) -> Iterator[XraySource]:
    """The source, not yet connected."""
    context = Context(config)
    if config.simulator is None:
        with closing(build_device(context, "source")) as source:
            yield source
    else:
        with closing(build_instrument(context)) as instrument:
            yield instrument.source
