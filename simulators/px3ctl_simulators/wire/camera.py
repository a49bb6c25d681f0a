"""ADPixirad and its image plugin, with their habits."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.hal import Clock, DetectorSettings
from px3ctl_simulators.scene import quantise_kev
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.ioc import INVALID_ALARM, Records
from px3ctl_simulators.wire.sensor import CALIBRATION_S, Sensor

CAMERA, IMAGE = "PX3SIM:cam1:", "PX3SIM:image1:"
_OFF_ON, _DISABLE_ENABLE = ("Off", "On"), ("Disable", "Enable")
_COUNT_MODES = ("Normal", "NPI", "NPISUM")
_FRAME_TYPES = ("1 color low", "1 color high", "2 color", "4 color", "1 color DTF", "2 color DTF")
# The bins that each frame type sends, in the order of sending. Thresholds 3 and 4 are not modelled.
_BINS_SENT = ((0,), (1,), (1, 0), (1, 0, 1, 0), (0,), (1, 0))
_COOLING = (
    "OK",
    *(f"{what} {level}" for what in ("Dew Pt", "T Hot", "T Cold") for level in ("Warning", "Error")),
)
_ACTUAL = {
    "HitThreshold": "HitThresholdActual_RBV",
    "Threshold1": "ThresholdActual1_RBV",
    "Threshold2": "ThresholdActual2_RBV",
}
_SETTINGS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "HitThreshold": (5.0, ()),
    "Threshold1": (10.0, ()),
    "Threshold2": (10.0, ()),
    "CountMode": (0, _COUNT_MODES),
    "FrameType": (0, _FRAME_TYPES),
    "TriggerMode": (0, ("Internal", "External", "Bulb")),
    "ImageMode": (2, ("Single", "Multiple", "Continuous")),
    "AcquireTime": (1.0, ()),
    "AcquirePeriod": (1.0, ()),
    "NumImages": (1, ()),
    "ArrayCounter": (0, ()),
    "ArrayCallbacks": (0, _DISABLE_ENABLE),
    "HVValue": (350.0, ()),
    "HVState": (1, _OFF_ON),
    "HVMode": (1, ("Manual", "Auto")),
    "CoolingState": (1, _OFF_ON),
    "Temperature": (-20.0, ()),
}
_EXAMPLE_SHARE = 487424 / 823296  # of a frame that fits the example IOC's waveform
_RESET_S, _LATE_S = 30.0, 0.1
_ROOM_C = 22.0


class Camera:
    """The state of one IOC process. What survives its restart is in `sensor`."""

    def __init__(self, sensor: Sensor, faults: Faults, clock: Clock, calibration_array: bool) -> None:
        self._sensor, self._faults, self._clock = sensor, faults, clock
        self._calibration_array = calibration_array
        self._spec = spec = sensor.scene.config.detector
        self._colours: list[NDArray[np.uint16]] = []
        self._sequence: asyncio.Task[None] | None = None
        self._counting = False
        self._idle, self._calibrated = asyncio.Event(), asyncio.Event()
        self._busy_until = 0.0
        self._last_post = -math.inf
        self.writes: deque[tuple[str, Any]] = deque(maxlen=4096)
        """The latest writes by clients."""

        self.camera = camera = Records(CAMERA)
        for name, (value, choices) in _SETTINGS.items():
            camera.add(name, value, partial(self._on_setting, name), choices)
            camera.add(f"{name}_RBV", value, choices=choices)
        for name, actual in _ACTUAL.items():
            camera.add(actual, quantise_kev(camera[name]))
        camera.add("Acquire", 0, self._on_acquire, ("Done", "Acquire"))
        camera.add("Acquire_RBV", 0, choices=("Done", "Acquiring"))
        camera.add("AutoCalibrate", 1, self._on_calibrate, ("Done", "Calibrate"))  # as st.cmd leaves it
        camera.add("SystemReset", 0, self._on_reset, ("Done", "Reset"))
        camera.add("CoolingStatus_RBV", 0, choices=_COOLING)
        for name in ("NumImagesCounter_RBV", "ColorsCollected_RBV", "UDPBuffersRead_RBV"):
            camera.add(name, 0)
        for name in (
            "TemperatureActual",
            "HotTemperature_RBV",
            "BoxHumidity_RBV",
            "DewPoint_RBV",
            "HVActual_RBV",
        ):
            camera.add(name, 0.0)
        camera.add("MaxSizeX_RBV", spec.rows)
        camera.add("MaxSizeY_RBV", spec.columns)
        camera.add("Model_RBV", "Pixirad-2")
        camera.add("StatusMessage_RBV", b"Server returned OK", max_length=256)

        self.image = image = Records(IMAGE)
        size = 2 * spec.rows * spec.columns
        self._short = int(size * _EXAMPLE_SHARE)
        self._capacity = max(self._short if "short-waveform" in faults else size, 2)
        data = image.add(
            "ArrayData", np.zeros(2, np.int16), max_length=self._capacity, max_subscription_backlog=16
        )
        data.too_large = lambda: "array-limit" in faults
        for name in (
            "UniqueId_RBV",
            "ArraySize0_RBV",
            "ArraySize1_RBV",
            "ArraySize2_RBV",
            "DroppedArrays_RBV",
        ):
            image.add(name, 0)
        for name, value, choices in (("EnableCallbacks", 0, _DISABLE_ENABLE), ("MinCallbackTime", 0.0, ())):
            image.add(name, value, partial(image.post, f"{name}_RBV"), choices)
            image.add(f"{name}_RBV", value, choices=choices)

    async def report(self) -> None:
        """One status packet. The detector sends none while it acquires."""
        camera, faults = self.camera, self._faults
        if self._counting or "detector-silent" in faults:
            return
        cold = camera["Temperature_RBV"] if camera["CoolingState_RBV"] else _ROOM_C
        hot = 55.0 if "cooling-error" in faults else 42.0 if "damp" in faults else 28.0
        humidity = 20.0 if "damp" in faults else 0.3
        magnus = math.log(humidity / 100) + 17.62 * _ROOM_C / (243.12 + _ROOM_C)
        dew_point = 243.12 * magnus / (17.62 - magnus)
        # The last that holds wins, so a temperature warning hides a dew-point error.
        holds = (True, cold <= dew_point + 3, cold <= dew_point, hot >= 40, hot >= 50, cold >= 30, cold >= 40)
        status = max(index for index, held in enumerate(holds) if held)
        held_on = camera["HVState_RBV"] and not camera["HVMode_RBV"]
        for name, value in {
            "TemperatureActual": cold,
            "HotTemperature_RBV": hot,
            "BoxHumidity_RBV": humidity,
            "DewPoint_RBV": dew_point,
            "CoolingStatus_RBV": status,
            "CoolingState_RBV": 0 if "Error" in _COOLING[status] else camera["CoolingState_RBV"],
            "HVActual_RBV": (12.0 if "stuck-bias" in faults else camera["HVValue_RBV"]) if held_on else 0.0,
        }.items():
            await camera.post(name, value)

    async def _on_setting(self, name: str, value: Any) -> None:
        self.writes.append((name, value))
        if name == "HVValue" and value != self.camera["HVValue_RBV"]:
            self._faults.strikes("stuck-bias")
        await self.camera.post(f"{name}_RBV", value)
        if name in _ACTUAL:
            await self.camera.post(_ACTUAL[name], quantise_kev(value))
        if name in (*_ACTUAL, "CountMode", "FrameType", "HVValue", "HVState", "CoolingState", "Temperature"):
            # These go on to the detector at once. If it is silent, only the record's alarm says so.
            await self.camera.post(name, value, severity=INVALID_ALARM * ("detector-silent" in self._faults))

    async def _on_acquire(self, value: int) -> None:
        self.writes.append(("Acquire", value))
        if value and not self.camera["Acquire_RBV"]:
            asked = self._clock.now()
            await self._clear_counters()
            self._idle.clear()
            await self.camera.post("Acquire_RBV", 1)
            self._sequence = asyncio.create_task(self._acquire(asked))
        elif not value:
            if self._counting and self._sequence is not None:
                self._sequence.cancel()
                self._sensor.upset, self._counting = True, False
            await self._end_acquisition()
        await self._idle.wait()

    async def _on_calibrate(self, value: int) -> None:
        self.writes.append(("AutoCalibrate", value))
        self._calibrated.clear()
        await self._clear_counters()
        self._busy_until = self._clock.now() + CALIBRATION_S
        self._sensor.calibrate(_COUNT_MODES[self.camera["CountMode_RBV"]])
        self._faults.passing("calibration")
        if self._calibration_array:
            await self._sensor.sleep_until(self._busy_until)
            await self._receive(np.full((self._spec.columns, self._spec.rows), 17, np.uint16))
        if value:
            await self._calibrated.wait()

    async def _on_reset(self, value: int) -> None:
        await self._sensor.sleep_until(self._clock.now() + _RESET_S)
        self._sensor.reset()
        await self.camera.post("SystemReset", 0)

    async def _clear_counters(self) -> None:
        self._colours = []
        for name in ("NumImagesCounter_RBV", "ColorsCollected_RBV", "UDPBuffersRead_RBV"):
            await self.camera.post(name, 0)

    async def _end_acquisition(self) -> None:
        await self.camera.post("Acquire_RBV", 0)
        await self.camera.post("Acquire", 0)
        self._idle.set()

    async def _acquire(self, asked: float) -> None:
        camera, clock = self.camera, self._clock
        if self._sensor.upset or camera["TriggerMode_RBV"] or "detector-silent" in self._faults:
            return  # no data ever comes
        self._counting = True
        exposure_s = int(camera["AcquireTime_RBV"] * 1000) / 1000
        period_s = exposure_s + self._spec.readout_s + max(camera["AcquirePeriod_RBV"] - exposure_s, 0)
        hit, low, high = (camera[actual] for actual in _ACTUAL.values())
        mode: Any = _COUNT_MODES[camera["CountMode_RBV"]]
        settings = DetectorSettings(low, high, exposure_s, mode, hit)
        biased = camera["HVMode_RBV"] or (camera["HVState_RBV"] and "stuck-bias" not in self._faults)
        start = max(asked, self._busy_until)
        for left in reversed(range(max(camera["NumImages_RBV"], 1))):
            colours = await self._sensor.expose(settings, start, sensitive=bool(biased) and hit < low < high)
            if not left:
                self._counting = False
                await self.report()
            bins = _BINS_SENT[camera["FrameType_RBV"]]
            for index in bins[self._faults.strikes("stuck-acquire") :]:  # a missed packet loses a colour
                await self._receive(colours[index])
            start = max(start + period_s, clock.now() - period_s)

    async def _receive(self, colour: NDArray[np.uint16]) -> None:
        """The IOC's data task. It counts colours, and cannot tell which one it has been given."""
        camera = self.camera
        await camera.post("UDPBuffersRead_RBV", camera["UDPBuffersRead_RBV"] + 1)
        self._colours.append(colour)
        wanted = 1 if camera["AutoCalibrate"] else len(_BINS_SENT[camera["FrameType_RBV"]])
        await camera.post("ColorsCollected_RBV", len(self._colours) % wanted)
        if len(self._colours) < wanted:
            return
        colours, self._colours = self._colours, []
        array = np.stack([colours[index ^ 1] for index in range(wanted)] if wanted > 1 else colours)
        unique_id = camera["ArrayCounter_RBV"] + 1
        await camera.post("ArrayCounter_RBV", unique_id)
        await camera.post("NumImagesCounter_RBV", camera["NumImagesCounter_RBV"] + 1)
        if camera["NumImagesCounter_RBV"] >= camera["NumImages_RBV"]:
            await self._end_acquisition()
        await camera.post("AutoCalibrate", 0)
        self._calibrated.set()
        self._sensor.on_array(unique_id, array)
        if camera["ArrayCallbacks_RBV"] and self.image["EnableCallbacks_RBV"]:
            await self._plugin(unique_id, array)

    async def _plugin(self, unique_id: int, array: NDArray[np.uint16]) -> None:
        image, strikes = self.image, self._faults.strikes
        if self._clock.now() - self._last_post < image["MinCallbackTime_RBV"]:
            return
        self._last_post = self._clock.now()
        if strikes("dropped-frame"):
            await image.post("DroppedArrays_RBV", image["DroppedArrays_RBV"] + 1)
            return
        if strikes("late-array"):
            await asyncio.sleep(_LATE_S)
        colours, columns, rows = array.shape
        for axis, size in enumerate((rows, columns, colours if colours > 1 else 0)):
            await image.post(f"ArraySize{axis}_RBV", size)
        data = array.view(np.int16).ravel()[: self._short if strikes("short-waveform") else self._capacity]
        if not strikes("dropped-array") and "array-limit" not in self._faults:
            await image.post("ArrayData", image["ArrayData"] if strikes("repeated-array") else data)
        await image.post("UniqueId_RBV", unique_id)
