"""The IOC's image plugin, NDStdArrays, and the Channel Access between it and a client."""

from __future__ import annotations

import asyncio
import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from px3ctl.hal import Clock
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.ioc import INVALID_ALARM, Records

IMAGE = "PX3SIM:image1:"
CAMERA_PORT = "PIXI"
MIRROR_PORT = "TRANS1"
_EXAMPLE_SHARE = 487424 / 823296  # of a frame that fits the example IOC's waveform
_LATE_S = 0.1
_COUNTERS = (
    "UniqueId_RBV",
    "ArraySize0_RBV",
    "ArraySize1_RBV",
    "ArraySize2_RBV",
    "NDimensions_RBV",
    "ArrayCounter_RBV",
    "DroppedArrays_RBV",
    "DroppedOutputArrays_RBV",
)


class Plugin:
    def __init__(self, size: int, faults: Faults, clock: Clock) -> None:
        self._faults = faults
        self._clock = clock
        self._last_post = -math.inf
        self._short = int(size * _EXAMPLE_SHARE)
        self._capacity = max(self._short if "short-waveform" in faults else size, 2)
        self.records = records = Records(IMAGE)
        data = records.add(
            "ArrayData",
            np.zeros(0, np.int16),
            max_length=self._capacity,
            max_subscription_backlog=16,
            severity=INVALID_ALARM,
        )
        data.too_large = lambda: "array-limit" in faults
        for name in _COUNTERS:
            records.add(name, 0)
        records.add("PortName_RBV", "Image1")
        records.add("PluginType_RBV", "NDPluginStdArrays")
        for name, value, choices in (
            ("EnableCallbacks", 0, ("Disable", "Enable")),
            ("BlockingCallbacks", 0, ("No", "Yes")),
            ("MinCallbackTime", 0.0, ()),
            ("MaxByteRate", 0.0, ()),
            ("NDArrayPort", CAMERA_PORT, ()),
        ):
            records.add(name, value, partial(records.post, f"{name}_RBV"), choices)
            records.add(f"{name}_RBV", value, choices=choices)

    async def process(self, unique_id: int, array: NDArray[np.uint16]) -> None:
        """Publish an array (colour, column, row) of the camera."""
        records = self.records
        strikes = self._faults.strikes
        since_s = self._clock.now() - self._last_post
        port = records["NDArrayPort_RBV"]
        if not records["EnableCallbacks_RBV"] or port not in (CAMERA_PORT, MIRROR_PORT):
            return
        if since_s < records["MinCallbackTime_RBV"]:
            return
        if strikes("dropped-frame"):
            await self._count("DroppedArrays_RBV")
            return
        if strikes("late-array"):
            await asyncio.sleep(_LATE_S)
        self._last_post = self._clock.now()
        colours, columns, rows = array.shape
        for axis, size in enumerate((rows, columns, colours if colours > 1 else 0)):
            await records.post(f"ArraySize{axis}_RBV", size)
        await records.post("NDimensions_RBV", 3 if colours > 1 else 2)
        if 0 < records["MaxByteRate_RBV"] < array.nbytes / min(since_s, 1.0):
            await self._count("DroppedOutputArrays_RBV")
        else:
            await self._send(array[:, ::-1] if port == MIRROR_PORT else array)
        await self._count("ArrayCounter_RBV")
        await records.post("UniqueId_RBV", unique_id)

    async def _send(self, array: NDArray[np.uint16]) -> None:
        strikes = self._faults.strikes
        data = array.ravel().view(np.int16)[: self._short if strikes("short-waveform") else self._capacity]
        if strikes("dropped-array") or "array-limit" in self._faults:
            return
        if strikes("repeated-array"):
            data = self.records["ArrayData"]
        await self.records.post("ArrayData", data, severity=0)

    async def _count(self, name: str) -> None:
        await self.records.post(name, self.records[name] + 1)
