"""Short sequences of exposures, each accepted whole or not at all.

Nothing in an array says which frame it is. And once the IOC has lost one colour, it builds every later
array of the sequence from the wrong halves, under the right ids. Only the end of a sequence shows
either: so a burst counts when exactly its own ids, and as many arrays, have arrived.
"""

from __future__ import annotations

import logging
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import BusyError
from px3ctl.hal import Clock
from px3ctl_drivers.channels import Channels

log = logging.getLogger(__name__)
traffic = logging.getLogger("px3ctl.traffic.detector")

MAX_FRAMES = 64
_CHECK_S = 0.05
_LONGEST_WAIT_S = 30.0


class Lost(Exception):
    """The burst must be taken again; the message says why."""


@dataclass(frozen=True)
class _Burst:
    ids: list[int]
    deadline: float


class Bursts:
    def __init__(self, camera: Channels, image: Channels, clock: Clock, readout_s: float) -> None:
        self._camera, self._image, self._clock, self._readout_s = camera, image, clock, readout_s
        self._arrival = threading.Condition()
        self._arrays: list[NDArray[Any]] = []
        self._ids: list[int] = []
        self._running: _Burst | None = None
        self._count = 0
        self._subscribed = False

    @property
    def running(self) -> bool:
        return self._running is not None

    def begin(self) -> None:
        """Take over an idle detector, and listen to its arrays."""
        self.finish()
        self._await_stranger()
        self._count = 0
        if not self._subscribed:
            self._image.subscribe(
                "ArrayData", lambda array: self._receive(self._arrays, np.atleast_1d(array))
            )
            self._image.subscribe("UniqueId_RBV", lambda number: self._receive(self._ids, int(number)))
            self._subscribed = True
            # A subscription opens with the old value, which must not be taken for a new one.
            self._wait_for(1, time.monotonic() + self._image.timeout_s)

    def start(self, count: int, exposure_s: float, last_id: int) -> None:
        if count != self._count:
            self._count = 0
            self._camera.write({"NumImages": count})
            self._count = count
        with self._arrival:
            self._arrays.clear()
            self._ids.clear()
        duration_s = count * (exposure_s + self._readout_s) / self._clock.speed
        self._running = _Burst(
            list(range(last_id + 1, last_id + count + 1)),
            time.monotonic() + duration_s + self._camera.timeout_s,
        )
        self._camera.send("Acquire", 1)

    def collect(self) -> list[tuple[int, NDArray[Any]]]:
        """The ids and arrays of the running burst. Leaves the detector idle, also when it raises Lost."""
        burst = self._running
        if burst is None:
            raise Lost("no burst was started")
        count = len(burst.ids)
        # Acquire is no guide: it returns to 0 before the plugin has the last array.
        self._wait_for(count, burst.deadline)
        with self._arrival:
            arrays, ids = self._arrays.copy(), self._ids.copy()
            self._arrays.clear()
        traffic.debug("< %s %d arrays, ids %s", self._image.prefix, len(arrays), ids)
        if ids == burst.ids and len(arrays) == count:
            self._running = None
            return list(zip(ids, arrays, strict=True))
        stuck = self._stop_after(burst.deadline)
        self._running = None
        if stuck:
            raise Lost("Acquire stuck at 1, as it does when the IOC misses a UDP packet")
        if not set(ids) <= set(burst.ids) or len(arrays) > count:
            raise Lost("a stale array arrived")
        if len(arrays) < len(ids):
            raise Lost("Channel Access dropped an array; check EPICS_CA_MAX_ARRAY_BYTES in the IOC")
        raise Lost("the image plugin dropped an array")

    def finish(self) -> None:
        """Let an abandoned burst run out, because aborting one upsets the detector."""
        if self._running is not None:
            try:
                self.collect()
            except Lost as loss:
                traffic.debug("abandoned burst: %s", loss)

    def _await_stranger(self) -> None:
        """Wait for a sequence that this driver did not start, such as a killed px3ctl's last."""
        now = self._camera.read(
            "Acquire_RBV", "NumImages_RBV", "NumImagesCounter_RBV", "AcquireTime_RBV", "AcquirePeriod_RBV"
        )
        if not now["Acquire_RBV"]:
            return
        period_s = max(now["AcquireTime_RBV"], now["AcquirePeriod_RBV"]) + self._readout_s
        left_s = (now["NumImages_RBV"] - now["NumImagesCounter_RBV"]) * period_s
        if left_s > _LONGEST_WAIT_S:
            raise BusyError(
                f"the detector is acquiring for another program, for up to {left_s:.0f} s more; "
                "wait, because aborting a sequence upsets it"
            )
        if self._stop_after(time.monotonic() + left_s / self._clock.speed + self._camera.timeout_s):
            log.warning("Acquire was stuck at 1 and has been reset")

    def _stop_after(self, deadline: float) -> bool:
        """Wait for the sequence to end. True if it had to be stopped, being overdue."""
        while True:
            overdue = time.monotonic() > deadline
            if not self._camera.read("Acquire_RBV")["Acquire_RBV"]:
                return False
            if overdue:
                self._camera.write({"Acquire": 0})
                return True
            self._clock.sleep(_CHECK_S)

    def _wait_for(self, count: int, deadline: float) -> None:
        with self._arrival:
            while min(len(self._arrays), len(self._ids)) < count and time.monotonic() < deadline:
                self._camera.check()
                self._image.check()
                self._arrival.wait(_CHECK_S)

    def _receive(self, inbox: list[Any], value: Any) -> None:
        with self._arrival:
            if len(inbox) <= MAX_FRAMES:  # someone else's acquisition must not fill the memory
                inbox.append(value)
            self._arrival.notify()
