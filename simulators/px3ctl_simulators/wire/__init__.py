"""The `sim-wire` instrument: the real drivers, against simulated serial and EPICS servers on loopback."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from px3ctl.hal import Clock, Context, Instrument, build_instrument
from px3ctl_simulators.wire.servers import Servers

__all__ = ["Servers", "WireInstrument", "build", "serve"]

_SPEED = 10.0  # about as fast as full frames can be drawn


@dataclass(kw_only=True)
class WireInstrument(Instrument):
    servers: Servers


def build(context: Context) -> WireInstrument:
    """The servers run on threads of this process, so nothing outlives it."""
    with ExitStack() as resources:
        servers = resources.enter_context(Servers(context, default_speed=_SPEED))
        config, context = context.config, replace(context, clock=Clock(servers.clock.speed))
        devices = {
            role: getattr(config, role).model_copy(update=table)
            for role, table in servers.devices(context.clock).items()
        }
        wired = config.model_copy(update={**devices, "simulator": None, "simulated": True})
        real = build_instrument(replace(context, config=wired))
        return WireInstrument(
            context, real.source, real.detector, real.stage, resources.pop_all(), servers=servers
        )


@contextmanager
def serve(context: Context) -> Iterator[dict[str, dict[str, Any]]]:
    """Serve other programs, and yield the device tables of their instrument file."""
    with Servers(context) as servers:
        yield servers.devices(Clock())
