"""Short sequences of exposures. None is ever aborted, because that upsets the detector."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

from px3ctl.errors import BusyError, CommunicationError
from px3ctl.hal import Clock
from px3ctl_drivers.pixirad_box.options import BoxOptions
from px3ctl_drivers.pixirad_box.packets import Packets
from px3ctl_drivers.pixirad_box.sockets import SILENCE_S, Capture
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.commands import CommandLine

_ROOM = 2.2  # times the packets that are due, for doubled and stray ones
_LONGEST_PAUSE_S = 0.5


@dataclass(frozen=True)
class _Burst:
    capture: Capture
    period_s: float
    due_s: float


class Bursts:
    def __init__(
        self, line: CommandLine, udp: socket.socket, options: BoxOptions, clock: Clock, image_packets: int
    ) -> None:
        self._line = line
        self._udp = udp
        self._options = options
        self._clock = clock
        self._image_packets = image_packets
        self._running: _Burst | None = None
        self._spare: Capture | None = None
        self._closed = False
        self.asked = 0
        """The frames of the latest burst."""

    @property
    def running(self) -> bool:
        return self._running is not None

    def close(self) -> None:
        self._closed = True
        if (burst := self._running) is not None:
            burst.capture.stop()

    def await_idle(self) -> None:
        """Let an abandoned burst run out, or the last sequence of a px3ctl that was killed."""
        if self.running:
            self.collect(lambda packets: len(packets) >= 2 * self.asked * self._image_packets)
        deadline = self._now_s() + self._options.timeout_s
        while self._line.is_acquiring():
            if self._now_s() > deadline:
                raise BusyError(
                    "the detector is still in a sequence, perhaps another program's; wait, because "
                    "aborting one upsets it"
                )
            time.sleep(0.002)

    def start(self, frames: int, exposure_s: float, readout_s: float) -> None:
        self.await_idle()
        self._require_open()
        expected = 2 * frames * self._image_packets
        period_s = (exposure_s + readout_s) / self._clock.speed
        capture = self._fresh_capture(int(_ROOM * expected))
        capture.receive(expected)
        self.asked = frames
        self._running = _Burst(capture, period_s, due_s=self._now_s() + frames * period_s)
        self._line.order(
            commands.sequence(frames, exposure_s, automatic_bias=self._options.bias_mode == "auto")
        )

    def collect(self, suffice: Callable[[Packets], bool]) -> Packets:
        """The packets of the running burst: as soon as they `suffice`, or else when it is over."""
        burst = self._running
        if burst is None:
            raise CommunicationError("no sequence was started")
        capture = burst.capture
        self._spare = self._fresh_capture(capture.capacity)  # now, and not while the detector waits
        while not self._is_over(burst):
            if capture.wait(SILENCE_S):
                self._require_open()
                packets = self._packets(capture)
                if suffice(packets) or capture.is_full:
                    self._running = None
                    return packets
                capture.receive(2 * self.asked * self._image_packets)
        capture.stop()
        self._running = None
        return self._packets(capture)

    def _fresh_capture(self, capacity: int) -> Capture:
        spare = self._spare
        self._spare = None
        return spare if spare is not None and spare.capacity == capacity else Capture(self._udp, capacity)

    def _packets(self, capture: Capture) -> Packets:
        return Packets(capture.datagrams(), capture.lengths(), capture.senders(), self._options.host)

    def _is_over(self, burst: _Burst) -> bool:
        self._require_open()
        now = self._now_s()
        silent_s = time.monotonic() - burst.capture.heard_s
        if now > burst.due_s + self._options.timeout_s:
            return not burst.capture.wait(0) or burst.capture.is_full
        if now < burst.due_s or not burst.capture.count or silent_s < SILENCE_S or burst.capture.wait(0):
            return False
        acquiring = self._line.is_acquiring()
        return silent_s > burst.period_s + _LONGEST_PAUSE_S if acquiring is None else not acquiring

    def _now_s(self) -> float:
        """Time-outs count real seconds, however fast a simulated clock runs."""
        return self._clock.now() / self._clock.speed

    def _require_open(self) -> None:
        if self._closed:
            raise CommunicationError("the detector box is not connected")
