"""Arrays from the image plugin, in short sequences that are each accepted whole or not at all.

Nothing in an array says which frame it is, so a burst counts when exactly its own ids, and as many
arrays, have arrived.
"""

from __future__ import annotations

import logging
import math
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.instrument import DetectorSpec
from px3ctl.errors import BusyError, CommunicationError, FrameError
from px3ctl.hal import Check, Clock
from px3ctl.hal.device import polls
from px3ctl_drivers.channels import Channels
from px3ctl_drivers.pixirad import records
from px3ctl_drivers.pixirad.camera import Camera
from px3ctl_drivers.pixirad_common.detector import (
    RECEIVE_BUFFER_BYTES,
    Lost,
    real_time_s,
    receive_buffer_check,
)
from px3ctl_drivers.pixirad_common.options import MAX_BURST_FRAMES

traffic = logging.getLogger("px3ctl.traffic.detector")

_BUFFER_LIMIT = Path("/proc/sys/net/core/rmem_max")
_CHECK_S = 0.05
_LONGEST_WAIT_S = 30.0
_STUCK = (
    "Acquire is stuck at 1: the IOC has missed UDP packets, and may scramble every later frame; "
    "restart the IOC, and check its receive buffer"
)


@dataclass
class ImagePlugin:
    """Tells whether the image plugin hands over the camera's arrays whole and unaltered."""

    camera: Channels
    image: Channels
    spec: DetectorSpec

    @property
    def size(self) -> int:
        return math.prod(self.spec.frame_shape)

    @cached_property
    def _camera_port(self) -> str:
        return str(self.camera.get("PortName_RBV"))

    def check_sizes(self) -> list[Check]:
        spec = self.spec
        model, rows, columns = self.camera.read("Model_RBV", "MaxSizeX_RBV", "MaxSizeY_RBV").values()
        capacity = self.image.capacity("ArrayData")
        return [
            Check(
                "sensor",
                (rows, columns) == (spec.rows, spec.columns),
                f"{model}, {rows} × {columns} pixels",
                f"expected {spec.rows} × {spec.columns}; see detector.rows and detector.columns",
            ),
            Check(
                "array size",
                capacity >= self.size,
                f"{capacity} elements",
                f"frames would be cut short; set NELEMENTS={self.size} for the plugin in the IOC's st.cmd",
            ),
        ]

    def check_route(self) -> list[Check]:
        prefix = self.image.prefix
        throttle = [records.THROTTLE] if self.image.has(records.THROTTLE) else []
        now = self.image.read("NDArrayPort_RBV", *throttle)
        rate = now.get(records.THROTTLE, 0)
        return [
            Check(
                "array source",
                now["NDArrayPort_RBV"] == self._camera_port,
                f"port {now['NDArrayPort_RBV']}",
                f"another plugin may alter the counts: set {prefix}NDArrayPort to {self._camera_port}",
            ),
            Check(
                "array rate",
                not rate,
                f"limited to {rate:g} bytes/s" if rate else "unlimited",
                f"the plugin would drop frames: set {prefix}MaxByteRate to 0",
            ),
        ]

    def check_transfer(self) -> Check:
        count = min(self.size, self.image.capacity("ArrayData"))
        with suppress(CommunicationError):
            self.image.read_all(["ArrayData"], count)
            return Check("array transfer", True, f"{2 * count} bytes")
        self.image.check()
        remedy = f"set EPICS_CA_MAX_ARRAY_BYTES to {2 * self.size + 100} or more in the IOC"
        return Check("array transfer", False, f"the IOC refuses to send {2 * count} bytes", remedy)

    def check_receive_buffer(self, *, simulated: bool) -> Check:
        """No record shows the IOC's buffer, so it can be checked only on this computer."""
        host = self.camera.server_host()
        ours = ("localhost", socket.gethostname().partition(".")[0])
        if host.startswith("127.") or host.partition(".")[0] in ours:
            with suppress(OSError, ValueError):
                return receive_buffer_check(int(_BUFFER_LIMIT.read_text("ascii")), simulated=simulated)
        advice = f"not checked: on {host}, net.core.rmem_max must be {RECEIVE_BUFFER_BYTES} or more"
        return Check("receive buffer", True, advice)

    def explain_missing_array(self) -> str:
        """Why an array's id came without the array."""
        transfer = self.check_transfer()
        if not transfer.ok:
            return f"{transfer.detail}; {transfer.remedy}"
        return "Channel Access skipped an array, as it does when this computer or the network pauses"


class Array(NamedTuple):
    unique_id: int
    values: NDArray[Any]


class IocBursts:
    def __init__(self, camera: Camera, plugin: ImagePlugin, clock: Clock) -> None:
        self._camera = camera.channels
        self._require_answer = camera.require_answer
        self._image = plugin.image
        self._plugin = plugin
        self._clock = clock
        self._readout_s = plugin.spec.readout_s
        self._arrival = threading.Condition()
        self._arrays: list[NDArray[Any]] = []
        self._ids: list[int] = []
        self._due_ids: list[int] = []
        """Of the running burst."""
        self._deadline = 0.0
        self._count = 0
        self._subscribed = False

    @property
    def running(self) -> bool:
        return bool(self._due_ids)

    def begin(self) -> None:
        """Take over an idle detector, and listen to its arrays."""
        self.finish()
        self.await_stranger()
        self._count = 0
        if not self._subscribed:
            self._camera.watch_alarm("Acquire")
            self._camera.watch_alarm("AutoCalibrate")
            self._image.subscribe(
                "ArrayData", lambda array: self._receive(self._arrays, np.atleast_1d(array))
            )
            self._image.subscribe("UniqueId_RBV", lambda number: self._receive(self._ids, int(number)))
            self._subscribed = True
            # Subscriptions open, in turn, with old values, which must not be taken for new ones. A fresh
            # IOC has no array to open with.
            self._wait(lambda: bool(self._ids), real_time_s(self._clock) + self._image.timeout_s)

    def last_id(self) -> int:
        """The id of the IOC's latest array, once no other program's sequence runs."""
        now = self._camera.read("ArrayCounter_RBV", "Acquire_RBV")
        if now["Acquire_RBV"]:
            self.await_stranger()
            self._count = 0
            now = self._camera.read("ArrayCounter_RBV")
        return int(now["ArrayCounter_RBV"])

    def start(self, count: int, exposure_s: float, last_id: int) -> None:
        if count != self._count:
            self._count = 0
            self._camera.write({"NumImages": count})
            self._count = count
        with self._arrival:
            self._arrays.clear()
            self._ids.clear()
        duration_s = count * (exposure_s + self._readout_s) / self._clock.speed
        self._deadline = real_time_s(self._clock) + duration_s + self._camera.timeout_s
        self._due_ids = list(range(last_id + 1, last_id + count + 1))
        self._camera.send("Acquire", 1)

    def collect(self) -> list[Array]:
        """The arrays of the running burst. Raises Lost, or FrameError if the sequence never ends."""
        due_ids = self._due_ids
        if not due_ids:
            raise Lost("no burst was started")
        count = len(due_ids)
        # Acquire is no guide: it returns to 0 before the plugin has the last array.
        self._wait(
            lambda: min(len(self._arrays), len(self._ids)) >= count or self._camera.has_alarmed("Acquire"),
            self._deadline,
        )
        with self._arrival:
            arrays = self._arrays.copy()
            ids = self._ids.copy()
            self._arrays.clear()
        traffic.debug("< %s %d arrays, ids %s", self._image.prefix, len(arrays), ids)
        if ids == due_ids and len(arrays) == count:
            self._due_ids = []
            return list(map(Array, ids, arrays))
        try:
            self._require_started()
            self._await_end(self._deadline)
        finally:
            self._due_ids = []
        if not set(ids) <= set(due_ids) or len(arrays) > count:
            raise Lost("a stale array arrived")
        if len(arrays) < len(ids):
            raise Lost(self._plugin.explain_missing_array())
        raise Lost("the image plugin dropped an array")

    def finish(self) -> None:
        """Let an abandoned burst run out, because aborting one upsets the detector."""
        if self.running:
            try:
                self.collect()
            except Lost as loss:
                traffic.debug("abandoned burst: %s", loss)

    def check_idle(self) -> Check:
        left_s = self._time_left_s()
        if left_s is None:
            return Check("acquisition", True, "idle")
        remedy = f"wait for up to {max(left_s, 1):.0f} s; if it is stuck, restart the IOC"
        if math.isinf(left_s):
            remedy = "another program waits for external triggers: let it finish"
        return Check("acquisition", False, "running", remedy)

    def _time_left_s(self) -> float | None:
        """Of the running sequence, if there is one."""
        now = self._camera.read(
            *("Acquire_RBV", "NumImages_RBV", "NumImagesCounter_RBV", "FrameType_RBV", "TriggerMode_RBV"),
            *("AcquireTime_RBV", "AcquirePeriod_RBV"),
        )
        if not now["Acquire_RBV"]:
            return None
        if now["TriggerMode_RBV"] != records.INTERNAL:
            return math.inf
        exposures = 2 if now["FrameType_RBV"] in records.TWICE_EXPOSED else 1
        period_s = exposures * (max(now["AcquireTime_RBV"], now["AcquirePeriod_RBV"]) + self._readout_s)
        return float(max(now["NumImages_RBV"] - now["NumImagesCounter_RBV"], 1) * period_s)

    def await_stranger(self) -> None:
        """Wait for a short sequence that this driver did not start, such as a killed px3ctl's last."""
        left_s = self._time_left_s()
        if left_s is None:
            return
        if left_s > _LONGEST_WAIT_S:
            length = "on external triggers" if math.isinf(left_s) else f"for up to {left_s:.0f} s more"
            raise BusyError(
                f"the detector is acquiring for another program, {length}; wait, because aborting a "
                "sequence upsets it"
            )
        self._await_end(real_time_s(self._clock) + left_s / self._clock.speed + self._camera.timeout_s)

    def _await_end(self, deadline: float) -> None:
        """An overdue sequence is left stuck: freeing the record would only hide what has happened."""
        clock = self._clock
        for _ in polls((deadline - real_time_s(clock)) * clock.speed, _CHECK_S, clock):
            if not self._camera.get("Acquire_RBV"):
                return
        self._require_answer()
        raise FrameError(_STUCK)

    def _require_started(self) -> None:
        try:
            self._camera.require_passed_on("Acquire")
        except CommunicationError:
            # Only the answer may have been lost, so the record is freed no sooner than a sequence would end.
            self._wait(lambda: False, self._deadline - self._camera.timeout_s + _CHECK_S)
            self._camera.send("Acquire", 0)
            raise

    def _wait(self, arrived: Callable[[], bool], deadline: float) -> None:
        with self._arrival:
            while not arrived() and real_time_s(self._clock) < deadline:
                self._camera.check()
                self._image.check()
                self._arrival.wait(_CHECK_S)

    def _receive(self, inbox: list[Any], value: Any) -> None:
        with self._arrival:
            if len(inbox) <= MAX_BURST_FRAMES:  # someone else's acquisition must not fill the memory
                inbox.append(value)
            self._arrival.notify()
