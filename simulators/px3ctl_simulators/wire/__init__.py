"""The `sim-wire` and `sim-box` instruments: the real drivers, against simulated servers on loopback."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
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
        config = context.config
        context = replace(context, clock=servers.sensor.patient_clock)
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
    with Servers(context) as servers, tempfile.TemporaryDirectory(prefix="px3ctl-") as folder:
        devices = servers.devices(Clock())
        if "://" not in servers.serial_port:
            # The file outlives the server, and the system will give this terminal's name to another.
            link = Path(folder) / "tube"
            link.symlink_to(servers.serial_port)
            devices["source"]["options"]["port"] = str(link)
        yield devices
