"""The records of ADPixirad and its image plugin, and the commands that they send to the box."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Coroutine
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.hal import Clock
from px3ctl_simulators.scene import quantise_kev
from px3ctl_simulators.wire import box
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.ioc import INVALID_ALARM, MenuRecord, Records
from px3ctl_simulators.wire.packets import Gathered, Image, Listener
from px3ctl_simulators.wire.sensor import SimulatedExposure, SimulatedSensor

IMAGE = "PX3SIM:image1:"
CAMERA_PORT = "PIXI"
MIRROR_PORT = "TRANS1"
_EXAMPLE_SHARE = 487424 / 823296  # of a frame that fits the example IOC's waveform
_LATE_S = 0.1
_PLUGIN_READINGS = {
    **dict.fromkeys(("UniqueId_RBV", "ArrayCounter_RBV", "DroppedArrays_RBV", "DroppedOutputArrays_RBV"), 0),
    **dict.fromkeys(("NDimensions_RBV", "ArraySize0_RBV", "ArraySize1_RBV", "ArraySize2_RBV"), 0),
    "PortName_RBV": "Image1",
    "PluginType_RBV": "NDPluginStdArrays",
}
_PLUGIN_SETTINGS = {
    "EnableCallbacks": MenuRecord(("Disable", "Enable")),
    "BlockingCallbacks": MenuRecord(("No", "Yes")),
    "MinCallbackTime": 0.0,
    "MaxByteRate": 0.0,
    "NDArrayPort": CAMERA_PORT,
}
CAMERA = "PX3SIM:cam1:"
_OFF_ON = ("Off", "On")
_POLARITIES = ("Pos.", "Neg.")
_COUNT_MODES = ("Normal", "NPI", "NPISUM")
_FRAME_TYPES = ("1 color low", "1 color high", "2 color", "4 color", "1 color DTF", "2 color DTF")
_COOLING = (
    "OK",
    *(f"{what} {level}" for what in ("Dew Pt", "T Hot", "T Cold") for level in ("Warning", "Error")),
)
_ACTUAL = {
    **{f"Threshold{number}": f"ThresholdActual{number}_RBV" for number in (4, 3, 2, 1)},
    "HitThreshold": "HitThresholdActual_RBV",
}
_SETTINGS = {
    "HitThreshold": 5.0,
    "Threshold1": 10.0,
    "Threshold2": 15.0,
    "Threshold3": 20.0,
    "Threshold4": 25.0,
    "CountMode": MenuRecord(_COUNT_MODES),
    "FrameType": MenuRecord(_FRAME_TYPES),
    "TriggerMode": MenuRecord(("Internal", "External", "Bulb")),
    "ImageMode": MenuRecord(("Single", "Multiple", "Continuous"), 2),
    "AcquireTime": 1.0,
    "AcquirePeriod": 1.0,
    "NumImages": 1,
    "NumExposures": 1,
    "ArrayCounter": 0,
    "ArrayCallbacks": MenuRecord(("Disable", "Enable"), 1),
    "HVValue": box.BIAS_V,
    "HVState": MenuRecord(_OFF_ON, 1),
    "HVMode": MenuRecord(("Manual", "Auto"), 1),
    "CoolingState": MenuRecord(_OFF_ON, 1),
    "SyncInPolarity": MenuRecord(_POLARITIES),
    "SyncOutPolarity": MenuRecord(_POLARITIES),
    "SyncOutFunction": MenuRecord(("Shutter", "Read done", "Read")),
}
_STATUS = {
    "READ_TCOLD": "TemperatureActual",
    "READ_THOT": "HotTemperature_RBV",
    "READ_BOX_TEMP": "BoxTemperature_RBV",
    "READ_BOX_HUM": "BoxHumidity_RBV",
    "READ_PELTIER_PWR": "PeltierPower_RBV",
    "READ_HV": "HVActual_RBV",
    "READ_HV_CURRENT": "HVCurrent_RBV",
}
_COUNTERS = ("NumImagesCounter_RBV", "ColorsCollected_RBV", "UDPBuffersRead_RBV")
_RESET_S = 5.0
_UNSAVED_C = 15.0


class PluginRecords:
    """The image plugin, NDStdArrays, and the Channel Access between it and a client."""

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
        for name, value in _PLUGIN_READINGS.items():
            records.add(name, value)
        for name, value in _PLUGIN_SETTINGS.items():
            records.add(name, value, partial(records.post, f"{name}_RBV"))
            records.add(f"{name}_RBV", value)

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
            await records.count("DroppedArrays_RBV")
            return
        if strikes("late-array"):
            await asyncio.sleep(_LATE_S)
        self._last_post = self._clock.now()
        colours, columns, rows = array.shape
        for axis, size in enumerate((rows, columns, colours if colours > 1 else 0)):
            await records.post(f"ArraySize{axis}_RBV", size)
        await records.post("NDimensions_RBV", 3 if colours > 1 else 2)
        if 0 < records["MaxByteRate_RBV"] < array.nbytes / min(since_s, 1.0):
            await records.count("DroppedOutputArrays_RBV")
        else:
            await self._send(array[:, ::-1] if port == MIRROR_PORT else array)
        await records.count("ArrayCounter_RBV")
        await records.post("UniqueId_RBV", unique_id)

    async def _send(self, array: NDArray[np.uint16]) -> None:
        strikes = self._faults.strikes
        data = array.ravel().view(np.int16)[: self._short if strikes("short-waveform") else self._capacity]
        if strikes("dropped-array") or "array-limit" in self._faults:
            return
        if strikes("repeated-array"):
            data = self.records["ArrayData"]
        await self.records.post("ArrayData", data, severity=0)


class CameraRecords:
    """The camera's records in one IOC process. What survives its restart is in the box."""

    def __init__(self, unit: box.Box, sensor: SimulatedSensor, *, warm: bool) -> None:
        spec = sensor.scene.config.detector
        self._box = unit
        self._sensor = sensor
        self._clock = sensor.clock
        self._loop = asyncio.get_running_loop()
        self._listener = Listener((spec.columns, spec.rows))
        self._plugin = PluginRecords(2 * spec.rows * spec.columns, sensor.faults, sensor.clock)
        self._colours: list[NDArray[np.uint16]] = []
        self._idle = asyncio.Event()
        self._calibrated = asyncio.Event()
        self.writes: deque[tuple[str, Any]] = deque(maxlen=4096)
        """The latest writes by clients, but for those to a sync record that only test the box."""
        self.image = self._plugin.records
        self.camera = Records(CAMERA)
        # A cold box goes with an IOC that has restored its saved set point.
        self._add_settings(set_point_c=_UNSAVED_C if warm else box.COLD_C)
        self._add_readings(spec.rows, spec.columns)

    def _add_settings(self, set_point_c: float) -> None:
        camera = self.camera
        for name, value in {**_SETTINGS, "Temperature": set_point_c}.items():
            camera.add(name, value, partial(self._on_setting, name))
            camera.add(f"{name}_RBV", value)
        for name, actual in _ACTUAL.items():
            camera.add(actual, quantise_kev(camera[name]))
        camera.add("Acquire", MenuRecord(("Done", "Acquire")), self._on_acquire)
        camera.add("Acquire_RBV", MenuRecord(("Done", "Acquiring")))
        # st.cmd leaves it calibrating.
        camera.add("AutoCalibrate", MenuRecord(("Done", "Calibrate"), 1), self._on_calibrate)
        camera.add("SystemReset", MenuRecord(("Done", "Reset")), self._on_reset)

    def _add_readings(self, rows: int, columns: int) -> None:
        camera = self.camera
        camera.add("CoolingStatus_RBV", MenuRecord(_COOLING))
        camera.add("DetectorState_RBV", MenuRecord(("Idle", "Acquire")))  # ADPixirad never changes it
        for name in (*_STATUS.values(), "DewPoint_RBV", "UDPSpeed_RBV"):
            camera.add(name, 0.0, severity=INVALID_ALARM)
        camera.add("UDPSpeed_RBV.DESC", "UDP speed", partial(camera.post, "UDPSpeed_RBV.DESC"))
        for name, value in {
            **dict.fromkeys(_COUNTERS, 0),
            "ArrayRate_RBV": 0.0,
            "MaxSizeX_RBV": rows,
            "MaxSizeY_RBV": columns,
            "ArraySizeX_RBV": rows,
            "ArraySizeY_RBV": columns,
            "ArraySizeZ_RBV": 0,
            "Manufacturer_RBV": "Pixirad",
            "Model_RBV": "Pixirad-2",
            "PortName_RBV": CAMERA_PORT,
            "SerialNumber_RBV": box.SERIAL,
            "FirmwareVersion_RBV": box.FIRMWARE,
        }.items():
            camera.add(name, value)
        camera.add("StatusMessage_RBV", b"Server returned OK", max_length=256)

    async def start(self) -> None:
        """What the IOC does before it serves."""
        self._set_cooling()
        self._box.answer(f"DAQ:! SET_PIII_CONF {' '.join(map(str, box.PIII_CONF))}")
        self._set_thresholds()
        if (readings := self._box.readings()) is not None:
            await self._show_status(readings)

    async def scan(self) -> None:
        """Process the periodic records, whose time stamps are the IOC's clock."""
        await self.camera.post("ArrayRate_RBV", 0.0, severity=0)

    def take_status(self, readings: dict[str, float], alarms: dict[str, str] | None) -> None:
        self._run(self._show_status(readings))

    def take_image(self, image: Image, damaged: list[NDArray[np.uint8]] | None, due_s: float) -> None:
        self._clock.sleep(due_s - self._clock.now())
        for gathered in self._listener.receive(image, damaged, self._clock.now()):
            self._run(self._add_colour(gathered, image.exposure))

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        """From the box's thread: do `work` in the IOC, unless the IOC ends first."""
        try:
            done = asyncio.run_coroutine_threadsafe(work, self._loop)
        except RuntimeError:
            work.close()
            return
        while not (done.done() or self._loop.is_closed()):
            with suppress(TimeoutError, CancelledError):
                done.result(0.05)
        work.close()

    async def _show_status(self, readings: dict[str, float]) -> None:
        """Records are processed only when their value changes, and keep it when datagrams stop."""
        camera = self.camera
        dew_point = _dew_point_c(readings["READ_BOX_TEMP"], readings["READ_BOX_HUM"])
        for key, name in _STATUS.items():
            await camera.update(name, round(readings[key], 2))
        await camera.update("DewPoint_RBV", dew_point)
        cold = readings["READ_TCOLD"]
        hot = readings["READ_THOT"]
        # The last that holds wins, so a temperature warning hides a dew-point error.
        holds = (True, cold <= dew_point + 3, cold <= dew_point, hot >= 40, hot >= 50, cold >= 30, cold >= 40)
        status = max(index for index, held in enumerate(holds) if held)
        await camera.post("CoolingStatus_RBV", status)
        if "Error" in _COOLING[status] and camera["CoolingState_RBV"]:
            await camera.post("CoolingState_RBV", 0)
            self._set_cooling()

    async def _on_setting(self, name: str, value: Any) -> None:
        if not (name.startswith("Sync") and value == self.camera[f"{name}_RBV"]):
            self.writes.append((name, value))
        await self.camera.post(f"{name}_RBV", value)
        if name in _ACTUAL:
            await self.camera.post(_ACTUAL[name], quantise_kev(value))
        if name in (*_ACTUAL, "CountMode", "FrameType"):
            await self._show_answer(name, self._set_thresholds())
        elif name in ("HVValue", "HVState", "CoolingState", "Temperature"):
            await self._show_answer(name, self._set_cooling())
        elif name.startswith("Sync"):
            await self._show_answer(name, self._set_sync())

    async def _show_answer(self, name: str, answer: str | None) -> None:
        """Only the alarm of the record that was written tells that the box was silent."""
        await self.camera.post(name, self.camera[name], severity=INVALID_ALARM if answer is None else 0)
        if answer is None and name in ("Acquire", "AutoCalibrate"):  # the driver's readback clears it
            await self.camera.post(name, self.camera[name], severity=0)

    def _set_thresholds(self) -> str | None:
        camera = self.camera
        dacs = " ".join(str(int(19.36 * camera[f"{name}_RBV"] + 494.70 + 0.5)) for name in _ACTUAL)
        readout = "DTF" if "DTF" in _FRAME_TYPES[camera["FrameType_RBV"]] else "NODTF"
        mode = _COUNT_MODES[camera["CountMode_RBV"]]
        return self._box.answer(f"DAQ:! SET_SENSOR_OPERATINGS {dacs} {readout} {mode} {box.VBG}")

    def _set_cooling(self, bias_offset_v: float = 0.0) -> str | None:
        camera = self.camera
        cooling = f"{camera['Temperature_RBV']:.1f} {camera['CoolingState_RBV']}"
        bias = f"{camera['HVValue_RBV'] + bias_offset_v:.1f} {camera['HVState_RBV']}"
        return self._box.answer(f"DAQ:! INIT {cooling} {bias}")

    def _set_sync(self) -> str | None:
        camera = self.camera
        polarities = " ".join(("POS", "NEG")[camera[f"Sync{way}Polarity_RBV"]] for way in ("In", "Out"))
        function = ("SHUTTER", "RODONE", "READ")[camera["SyncOutFunction_RBV"]]
        return self._box.answer(f"DAQ:! SET_SYNC {polarities} {function}")

    def _start_sequence(self) -> str | None:
        camera = self.camera
        exposure_s = camera["AcquireTime_RBV"]
        pause_s = max(camera["AcquirePeriod_RBV"] - exposure_s, 0)
        times = f"{int(exposure_s * 1000)} {int(pause_s * 1000)}"
        run = list(box.RUNS)[camera["FrameType_RBV"]]
        trigger = ("INT", "EXT1", "EXT2")[camera["TriggerMode_RBV"]]
        bias = ("STDHV", "AUTOHV")[camera["HVMode_RBV"]]
        return self._box.answer(f"DAQ:! LOOP {camera['NumImages_RBV']} {times} {run} {trigger} UNMOD {bias}")

    async def _on_acquire(self, value: int) -> None:
        self.writes.append(("Acquire", value))
        if value and not self.camera["Acquire_RBV"]:
            await self._clear_counters()
            self._idle.clear()
            await self.camera.post("Acquire_RBV", 1)
            await self._show_answer("Acquire", self._start_sequence())
        elif not value:
            if self.camera["Acquire_RBV"]:
                await self._show_answer("Acquire", self._box.answer("DAQ:!!ACQUISITIONBREAK"))
            await self._end_acquisition()
        await self._idle.wait()

    async def _on_calibrate(self, value: int) -> None:
        self.writes.append(("AutoCalibrate", value))
        self._calibrated.clear()
        await self._clear_counters()
        self._set_thresholds()
        await self._show_answer("AutoCalibrate", self._box.answer("DAQ:! AUTOCAL NOCODES"))
        self._set_thresholds()
        if value:
            await self._calibrated.wait()

    async def _on_reset(self, value: int) -> None:
        self._box.answer("DAQ:! SYSTEM_RESET")
        await asyncio.sleep(_RESET_S / self._clock.speed)
        self._set_sync()
        self._set_thresholds()
        self._set_cooling(bias_offset_v=-1)
        self._set_cooling()
        await self.camera.post("SystemReset", 0)

    async def _clear_counters(self) -> None:
        self._colours = []
        for name in _COUNTERS:
            await self.camera.post(name, 0)

    async def _end_acquisition(self) -> None:
        await self.camera.post("Acquire_RBV", 0)
        await self.camera.post("Acquire", 0)
        self._idle.set()

    async def _add_colour(self, gathered: Gathered, exposure: SimulatedExposure) -> None:
        """The IOC's data task. It counts colours, and cannot tell which one it has been given."""
        camera = self.camera
        await camera.count("UDPBuffersRead_RBV")
        await camera.update("UDPSpeed_RBV", gathered.speed_mb_s)
        self._colours.append(gathered.pixels)
        run = list(box.RUNS.values())[camera["FrameType_RBV"]]
        wanted = 1 if camera["AutoCalibrate"] else sum(map(len, run))
        await camera.post("ColorsCollected_RBV", len(self._colours) % wanted)
        if len(self._colours) < wanted:
            return
        order = [index ^ 1 for index in range(wanted)] if wanted > 1 else [0]
        array = np.stack([self._colours[index] for index in order])
        self._colours = []
        unique_id = camera["ArrayCounter_RBV"] + 1
        self._sensor.announce(unique_id, exposure)
        await camera.post("ArrayCounter_RBV", unique_id)
        await camera.count("NumImagesCounter_RBV")
        await camera.post("AutoCalibrate", 0)
        self._calibrated.set()
        if camera["NumImagesCounter_RBV"] >= camera["NumImages_RBV"]:
            await self._end_acquisition()
        if camera["ArrayCallbacks_RBV"]:
            await self._plugin.process(unique_id, array)


def _dew_point_c(air_c: float, humidity_percent: float) -> float:
    if humidity_percent <= 0:
        return math.nan
    magnus = math.log(humidity_percent / 100) + 17.62 * air_c / (243.12 + air_c)
    return 243.12 * magnus / (17.62 - magnus)
