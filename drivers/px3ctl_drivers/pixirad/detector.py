"""The detector as the procedures see it."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import CommunicationError, DeviceError, FrameError
from px3ctl.hal import Check, Context, DetectorSettings, Frame, PhotonCountingDetector
from px3ctl.pixirad import COUNT_MODES, DAC_PER_KEV, CountMode
from px3ctl_drivers.channels import Channels
from px3ctl_drivers.pixirad import records
from px3ctl_drivers.pixirad.bursts import MAX_FRAMES, Bursts, Lost
from px3ctl_drivers.pixirad.health import bias_is_stuck, cooling_status, health_checks

log = logging.getLogger(__name__)

_HALF_STEP_KEV = 0.5 / DAC_PER_KEV + 1e-6  # of the threshold DAC
_DARK_S = 0.01
_BIAS_RAMP_S = 10.0
_TELLING_PIXELS = 64
_INSPECTION_LASTS_S = 3.0  # before a burst; one always follows it
_STRIP = 128


class PixiradDetector(PhotonCountingDetector):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options = options = self.read_options(records.PixiradOptions)
        self._camera = Channels(self.role, options.camera, records.CAMERA, options)
        self._image = Channels(self.role, options.image, records.IMAGE, options)
        self._bursts = Bursts(self._camera, self._image, self.clock, self.spec.readout_s)
        self._size = 2 * self.spec.rows * self.spec.columns
        self._written: dict[str, float] = {}  # readbacks that must hold for a frame to count
        self._exposure_s = 0.0
        self._previous: NDArray[Any] = np.empty(0)
        self._warned = "OK"
        self._inspected = -math.inf

    def connect(self) -> None:
        self._camera.open(self._image, array_bytes=4 * self._size)  # enough for a 32-bit waveform
        self._bursts = Bursts(self._camera, self._image, self.clock, self.spec.readout_s)
        self.count_mode = self.actual = None

    def close(self) -> None:
        try:
            self._image.close()
        finally:
            self._camera.close()

    @property
    def frame_timeout_s(self) -> float:
        options = self._options
        burst_s = max(options.burst_s, self._exposure_s + self.spec.readout_s)
        return (options.retakes + 2) * (burst_s + options.timeout_s)

    def diagnose(self) -> list[Check]:
        idle = not self._camera.read("Acquire_RBV")["Acquire_RBV"]
        return [
            *self._check_sizes(),
            self._check_transfer(),
            *health_checks(self._camera.read_all(records.HEALTH), self._options),
            Check(
                "acquisition", idle, "idle" if idle else "running", "wait; if it is stuck, set Acquire to 0"
            ),
        ]

    def readings(self) -> dict[str, object]:
        health = self._camera.read_all([*records.HEALTH, "HotTemperature_RBV"])
        now = self._camera.read("Model_RBV", "Acquire_RBV", "CountMode_RBV", *records.THRESHOLDS.values())
        temperature = health["TemperatureActual"]
        return {
            "model": now["Model_RBV"],
            "acquiring": bool(now["Acquire_RBV"]),
            "count_mode": COUNT_MODES[now["CountMode_RBV"]],
            "low_kev": now["ThresholdActual1_RBV"],
            "high_kev": now["ThresholdActual2_RBV"],
            "cooling": cooling_status(health) if health["CoolingState_RBV"].value else "off",
            "temperature_c": temperature.value,
            "hot_side_c": health["HotTemperature_RBV"].value,
            "humidity_percent": health["BoxHumidity_RBV"].value,
            "dew_point_c": health["DewPoint_RBV"].value,
            "bias_v": health["HVActual_RBV"].value,
            "safe_to_power_off": temperature.valid and temperature.value > self._options.power_off_above_c,
        }

    def _prepare(self, mode: CountMode) -> None:
        _require(self._check_sizes())
        self._bursts.begin()
        self._written = {}
        self._free_bias()
        self._inspect()
        self._image.write({"EnableCallbacks": 1, "MinCallbackTime": 0})
        self._write(
            {
                "ArrayCallbacks": 1,
                "TriggerMode": records.INTERNAL,
                "AcquirePeriod": 0,
                "CountMode": COUNT_MODES.index(mode),
                "FrameType": records.ONE_COLOUR,
            }
        )
        low, span = self.spec.min_threshold_kev, self.spec.max_threshold_kev - self.spec.min_threshold_kev
        self._apply(DetectorSettings(low + span / 4, low + span / 2, _DARK_S, mode, self.spec.hit_kev))
        self._autocalibrate()
        self._write({"FrameType": records.TWO_COLOURS})
        (dark,) = self._frames(1)
        share = np.count_nonzero(dark.counts) / dark.counts.size
        if share > self._options.max_dark_share:
            raise DeviceError(
                f"{share:.0%} of the pixels count in the dark after autocalibration; make sure that X-rays "
                "are off, and see detector.options.autocalibration_s and max_dark_share"
            )

    def _autocalibrate(self) -> None:
        self._camera.send("AutoCalibrate", 1)
        self.clock.sleep(self._options.autocalibration_s)
        # The IOC stays in calibration until the next array, and gives that array one colour. A frame of
        # one colour ends it cleanly, whether or not the calibration has sent an array of its own.
        for _ in range(self._options.retakes + 1):
            self._bursts.start(1, self._exposure_s, self._last_id())
            self._bursts.finish()
            if not self._camera.read("AutoCalibrate")["AutoCalibrate"]:
                return
        raise FrameError(
            "no data after autocalibration and Acquire is stuck; check that the detector's UDP packets "
            "reach the IOC"
        )

    def _free_bias(self) -> None:
        """After power-up the firmware ignores the bias until it has been sent two different values."""
        health = self._camera.read_all(records.HEALTH)
        if bias_is_stuck(health):
            wanted = health["HVValue_RBV"].value
            try:
                self._camera.write({"HVValue": max(wanted - 1, 0)})
            finally:
                self._camera.write({"HVValue": wanted})
            deadline = time.monotonic() + _BIAS_RAMP_S
            while bias_is_stuck(self._camera.read_all(records.HEALTH)) and time.monotonic() < deadline:
                self.clock.sleep(0.2)
        self._written["HVValue_RBV"] = health["HVValue_RBV"].value

    def _apply(self, settings: DetectorSettings) -> DetectorSettings:
        self._bursts.finish()
        wanted = dict(
            zip(records.THRESHOLDS, (settings.hit_kev, settings.low_kev, settings.high_kev), strict=True)
        )
        now = self._camera.read(*(f"{name}_RBV" for name in wanted))
        # Falling thresholds from the bottom, then rising ones from the top: the three never cross.
        falling = [name for name in wanted if wanted[name] < now[f"{name}_RBV"]]
        rising = [name for name in reversed(wanted) if name not in falling]
        # The IOC truncates to whole ms in floating point, which would turn 1.001 s into 1000 ms.
        milliseconds = round(settings.exposure_s * 1000)
        values = {name: wanted[name] for name in falling + rising} | {
            "AcquireTime": (milliseconds + 0.25) / 1000
        }
        self._write(
            {
                n: v
                for n, v in values.items()
                if v != now.get(f"{n}_RBV") or v != self._written.get(f"{n}_RBV")
            }
        )
        self._exposure_s = milliseconds / 1000
        hit, low, high = self._camera.expect(
            {records.THRESHOLDS[name]: value for name, value in wanted.items()}, _HALF_STEP_KEV
        ).values()
        return replace(settings, hit_kev=hit, low_kev=low, high_kev=high, exposure_s=self._exposure_s)

    def _frames(self, count: int) -> Generator[Frame]:
        period_s = self._exposure_s + self.spec.readout_s
        longest = min(max(int(self._options.burst_s / period_s), 1), MAX_FRAMES)
        length, failures = longest, 0
        bursts = self._bursts
        bursts.finish()
        while count:
            if not bursts.running:
                bursts.start(min(length, count), self._exposure_s, self._last_id())
            try:
                arrays, ended_by_s = bursts.collect(), self.clock.now()
                if count > len(arrays):  # the detector works on while these are checked and stored
                    bursts.start(min(length, count - len(arrays)), self._exposure_s, arrays[-1][0])
                self._screen(arrays)
            except Lost as loss:
                self._inspect()  # which may know a deeper cause
                length, failures = 1, failures + 1
                if failures > self._options.retakes:
                    raise FrameError(f"a frame was lost {failures} times running: {loss}") from None
                log.warning("retaking lost frames: %s", loss)
                continue
            self._inspect()
            length, failures, count = min(2 * length, longest), 0, count - len(arrays)
            while arrays:
                unique_id, array = arrays.pop(0)
                yield Frame(self._orient(array), unique_id, ended_by_s)

    def _screen(self, arrays: list[tuple[int, NDArray[Any]]]) -> None:
        for _, array in arrays:
            if array.size < self._size:
                raise Lost(
                    f"the array was cut short at {array.size} of {self._size} elements; check NELEMENTS"
                )
            previous, self._previous = self._previous, array
            if _is_repeat(array, previous):
                raise Lost("the same array arrived twice")
        sizes, expected = list(self._image.read(*records.ARRAY_SIZES).values()), self.spec.frame_shape
        if sizes != [expected[1], expected[2], expected[0]]:
            raise Lost(f"the array has dimensions {sizes}; feed the image plugin straight from the camera")

    def _orient(self, array: NDArray[Any]) -> NDArray[np.uint16]:
        """The IOC's first index runs along our rows. Its colour 0 is already the window."""
        counts = array[: self._size].reshape(2, self.spec.columns, self.spec.rows).transpose(0, 2, 1)
        rows, columns = (-1 if flip else 1 for flip in (self._options.flip_rows, self._options.flip_columns))
        counts, frame = counts[:, ::rows, ::columns], np.empty(self.spec.frame_shape, np.uint16)
        for first in range(
            0, self.spec.columns, _STRIP
        ):  # twice as fast as all at once, for the cache's sake
            frame[:, :, first : first + _STRIP] = counts[:, :, first : first + _STRIP]
        return frame

    def _write(self, values: Mapping[str, float]) -> None:
        if values:
            self._camera.write(values)
            self._written |= {f"{name}_RBV": value for name, value in values.items()}

    def _last_id(self) -> int:
        """The id of the IOC's latest array, from a detector that is fit to take the next."""
        if time.monotonic() > self._inspected + _INSPECTION_LASTS_S:
            self._inspect()
        return int(self._camera.read("ArrayCounter_RBV")["ArrayCounter_RBV"])

    def _inspect(self) -> None:
        """Raise unless the detector is healthy and still set as it was."""
        self._inspected = -math.inf
        readings = self._camera.read_all({*records.HEALTH, *self._written})
        _require(health_checks(readings, self._options))
        if (status := cooling_status(readings)) != self._warned:
            self._warned = status
            if status != "OK":
                log.warning("the detector's cooling reports %s; check the chiller and the dry air", status)
        for name, value in self._written.items():
            if readings[name].value != value:
                self.count_mode = self.actual = None
                raise DeviceError(
                    f"another program changed {self._camera.prefix}{name.removesuffix('_RBV')} "
                    f"from {value:g} to {readings[name].value:g}"
                )
        self._inspected = time.monotonic()

    def _check_sizes(self) -> list[Check]:
        model, rows, columns = self._camera.read("Model_RBV", "MaxSizeX_RBV", "MaxSizeY_RBV").values()
        capacity = self._image.capacity("ArrayData")
        return [
            Check(
                "sensor",
                (rows, columns) == (self.spec.rows, self.spec.columns),
                f"{model}, {rows} × {columns} pixels",
                f"expected {self.spec.rows} × {self.spec.columns}; see detector.rows and detector.columns",
            ),
            Check(
                "array size",
                capacity >= self._size,
                f"{capacity} elements",
                f"frames would be cut short; set NELEMENTS={self._size} for the plugin in the IOC's st.cmd",
            ),
        ]

    def _check_transfer(self) -> Check:
        count = min(self._size, self._image.capacity("ArrayData"))
        with suppress(CommunicationError):
            self._image.read_all(["ArrayData"], count)
            return Check("array transfer", True, f"{2 * count} bytes")
        self._image.check()
        remedy = f"set EPICS_CA_MAX_ARRAY_BYTES to {2 * self._size + 100} or more in the IOC"
        return Check("array transfer", False, f"the IOC refuses to send {2 * count} bytes", remedy)


def _require(checks: list[Check]) -> None:
    for check in checks:
        if not check.ok:
            raise DeviceError(f"detector {check.name}: {check.detail}; {check.remedy}")


def _is_repeat(array: NDArray[Any], previous: NDArray[Any]) -> bool:
    """Photon noise never repeats itself; frames that are all but dark do."""
    return bool(
        np.array_equal(array[::97], previous[::97])
        and np.count_nonzero(array) > max(_TELLING_PIXELS, array.size // 20)
        and np.array_equal(array, previous)
    )
