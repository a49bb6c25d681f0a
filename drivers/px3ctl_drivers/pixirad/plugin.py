"""Whether the image plugin hands over the camera's arrays whole and unaltered."""

from __future__ import annotations

import socket
from contextlib import suppress
from pathlib import Path

from px3ctl.config.instrument import DetectorSpec
from px3ctl.errors import CommunicationError
from px3ctl.hal import Check
from px3ctl_drivers.channels import Channels
from px3ctl_drivers.pixirad import records
from px3ctl_drivers.pixirad_common.frames import RECEIVE_BUFFER_BYTES, receive_buffer_check

_BUFFER_LIMIT = Path("/proc/sys/net/core/rmem_max")


class Plugin:
    def __init__(self, camera: Channels, image: Channels, spec: DetectorSpec) -> None:
        self._camera = camera
        self._image = image
        self._spec = spec
        self.size = 2 * spec.rows * spec.columns
        self._camera_port = ""

    def check_sizes(self) -> list[Check]:
        spec = self._spec
        model, rows, columns = self._camera.read("Model_RBV", "MaxSizeX_RBV", "MaxSizeY_RBV").values()
        capacity = self._image.capacity("ArrayData")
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
        prefix = self._image.prefix
        self._camera_port = self._camera_port or self._camera.read("PortName_RBV")["PortName_RBV"]
        throttle = [records.THROTTLE] if self._image.has(records.THROTTLE) else []
        now = self._image.read("NDArrayPort_RBV", *throttle)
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
        count = min(self.size, self._image.capacity("ArrayData"))
        with suppress(CommunicationError):
            self._image.read_all(["ArrayData"], count)
            return Check("array transfer", True, f"{2 * count} bytes")
        self._image.check()
        remedy = f"set EPICS_CA_MAX_ARRAY_BYTES to {2 * self.size + 100} or more in the IOC"
        return Check("array transfer", False, f"the IOC refuses to send {2 * count} bytes", remedy)

    def check_receive_buffer(self, *, simulated: bool) -> Check:
        """No record shows the IOC's buffer, so it can be checked only on this computer."""
        host = self._camera.server_host()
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
