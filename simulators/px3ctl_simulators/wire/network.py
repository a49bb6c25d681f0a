"""The box on loopback: commands over TCP, and images, status and alarms over UDP."""

from __future__ import annotations

import random
import socket
import socketserver
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from px3ctl_simulators.wire.box import SERIAL, Box
from px3ctl_simulators.wire.faults import background
from px3ctl_simulators.wire.ioc import LOOPBACK
from px3ctl_simulators.wire.packets import CALIBRATION, GROUP, Image
from px3ctl_simulators.wire.sensor import SimulatedExposure, SimulatedSensor

PORTS = ("image_port", "status_port", "alarm_port")
_STRANGER = "127.0.0.2"
_UNITS = {"READ_TCOLD": "°C", "READ_THOT": "°C", "READ_BOX_TEMP": "°C", "READ_BOX_HUM": "%", "READ_HV": "V"}
_QUIET_PORTS = range(12000, 32000)
_COMMAND_S = 1.0
_WAKE_S = 0.05
_SOCKET_TABLE = Path("/proc/net/udp")
_BACKLOG_BYTES = 100_000  # with one more group, still within Linux's usual receive buffer
_LONGEST_HOLD_S = 1.0


@contextmanager
def serve_commands(box: Box) -> Iterator[int]:
    """Take one command on each connection, and yield the port."""

    class OneCommand(socketserver.StreamRequestHandler):
        timeout = _COMMAND_S

        def handle(self) -> None:
            with suppress(OSError):
                line = self.rfile.readline(256).decode("ascii", "replace")
                if line.endswith("\n") and (answer := box.answer(line.strip())) is not None:
                    self.wfile.write(answer.encode("ascii", "replace"))

    with (
        socketserver.TCPServer((LOOPBACK, 0), OneCommand) as server,
        background("box-commands", lambda: server.serve_forever(_WAKE_S), server.shutdown),
    ):
        yield server.server_address[1]


class Sender:
    """Sends the box's datagrams to three free ports of 127.0.0.1, where the real box broadcasts.

    It sends at the box's rate. If it `waits`, it holds back while the receiver is behind, as no real box
    does: otherwise a sped-up box, or one on a busy computer, would overrun any receive buffer.
    """

    def __init__(self, sensor: SimulatedSensor, *, waits: bool) -> None:
        self._waits = waits
        self._gave_up = False
        self._sensor = sensor
        self._clock = sensor.clock
        self._image_s = sensor.scene.config.detector.readout_s / 2
        self._announced: SimulatedExposure | None = None
        self._frames = 0
        self.ports = dict(zip(PORTS, _free_ports(len(PORTS)), strict=True))
        self._image_port = self.ports["image_port"]
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((LOOPBACK, 0))

    def close(self) -> None:
        self._socket.close()

    def take_status(self, readings: dict[str, float], alarms: dict[str, str] | None) -> None:
        lines = [f"{key} {value:.2f} {_UNITS.get(key, '')}".strip() for key, value in readings.items()]
        self._send_text([f"DETECTOR {SERIAL}", *lines], "status_port")
        if alarms is not None:
            lines = [f"{name}_ALARM_STATUS {state}" for name, state in alarms.items()]
            self._send_text([f"BOX {SERIAL} ALARMS", *lines], "alarm_port")

    def take_image(self, image: Image, damaged: list[NDArray[np.uint8]] | None, due_s: float) -> None:
        if image.exposure is not self._announced and not image.tag & CALIBRATION:
            self._announced = image.exposure
            self._frames += 1
            self._sensor.announce(self._frames, image.exposure)
        if self._sensor.faults.strikes("stray-packets"):
            self._send_strays(image)
        datagrams = list(image.datagrams) if damaged is None else damaged
        address = (LOOPBACK, self._image_port)
        for first in range(0, len(datagrams), GROUP):
            share_left = max(1 - (first + GROUP) / len(datagrams), 0)
            self._pace(due_s - share_left * self._image_s)
            with suppress(OSError):  # nobody may be listening
                for datagram in datagrams[first : first + GROUP]:
                    self._socket.sendto(datagram.data, address)

    def _send_text(self, lines: list[str], port: str) -> None:
        with suppress(OSError):
            self._socket.sendto("\n".join([*lines, ""]).encode("latin-1"), (LOOPBACK, self.ports[port]))

    def _send_strays(self, image: Image) -> None:
        """Another box on the same network: the same labels, on other pixels."""
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.bind((_STRANGER, 0))
            for datagram in image.datagrams[:10].copy():
                datagram[4:] ^= 0x55
                stranger.sendto(datagram.data, (LOOPBACK, self._image_port))

    def _pace(self, due_s: float) -> None:
        if (early_s := due_s - self._clock.now()) > 0:
            self._clock.sleep(early_s)
        if not self._waits:
            return
        deadline = time.monotonic() + (0 if self._gave_up else _LONGEST_HOLD_S)
        while (behind := self._backlog_bytes() > _BACKLOG_BYTES) and time.monotonic() < deadline:
            time.sleep(0.0005)
        self._gave_up = behind  # a receiver that has stopped reading must not hold the box up for long

    def _backlog_bytes(self) -> int:
        try:
            table = _SOCKET_TABLE.read_text("ascii")
        except OSError:
            time.sleep(0.001)  # only Linux tells
            return 0
        for line in table.splitlines()[1:]:
            _, local, _, _, queues = line.split(maxsplit=5)[:5]
            if local.endswith(f":{self._image_port:04X}"):
                return int(queues.partition(":")[2], 16)
        return 0


def _free_ports(count: int) -> list[int]:
    """They stay unbound until a driver connects, so they are not ones that the system hands out."""
    ports: list[int] = []
    for port in random.SystemRandom().sample(_QUIET_PORTS, 100):
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind((LOOPBACK, port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise OSError("no free UDP port")
