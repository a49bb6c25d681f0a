"""The detector as the procedures see it, through the IOC, and the probes that vouch for its frames."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import DeviceError, FrameError
from px3ctl.hal import Check, Context, DetectorSettings, Frame
from px3ctl.hal.cooling import CoolingProgress
from px3ctl.hal.device import failed_check
from px3ctl.pixirad import COUNT_MODES, DEFAULT_COUNT_MODE, CountMode
from px3ctl_drivers.channels import Channels
from px3ctl_drivers.pixirad import records
from px3ctl_drivers.pixirad.bursts import Array, ImagePlugin, IocBursts
from px3ctl_drivers.pixirad.camera import Camera, IocCooling
from px3ctl_drivers.pixirad.content import DamageWatch, Image, PacketLayout, colour_order
from px3ctl_drivers.pixirad.records import PixiradOptions
from px3ctl_drivers.pixirad_common.commands import CommandLine
from px3ctl_drivers.pixirad_common.cooling import Cooling, NoReadings, climate_readings, require
from px3ctl_drivers.pixirad_common.detector import BurstDetector, Lost

log = logging.getLogger(__name__)

_TIMING_S = (0.03, 1.0)  # the longer one decides, in case the IOC or its link is only slow
_COLOURS_S = 0.002
_PROBE_KEV = 20.0  # well below the end of any spectrum
_WINDOW_KEV = 0.3
_SCRAMBLED_NOTE = "Scrambled: restart the IOC"
_USUAL_NOTE = "UDP speed"
_REMEDY = "restart the IOC, and check its receive buffer"
_TELLING_PIXELS = 64
_INSPECTION_LASTS_S = 3.0  # before a burst; one always follows it
_PROBES_S = 2.0
_STRIP = 128


@dataclass
class Probes:
    """Short exposures that show whether the IOC's images still begin where the detector's do."""

    camera: Camera
    bursts: IocBursts
    layout: PacketLayout
    watch: DamageWatch

    def check_note(self) -> Check:
        """What the last timing probe found, whichever px3ctl took it."""
        scrambled = self.camera.channels.get(records.NOTE) == _SCRAMBLED_NOTE
        return Check("image stream", not scrambled, "scrambled" if scrambled else "no fault noted", _REMEDY)

    def require_in_step(self, settings: DetectorSettings) -> None:
        """Needs no beam. Out of step, an image begins before its exposure, so it takes longer to arrive.

        The array has one colour, which also ends an autocalibration cleanly.
        """
        packets = pixirad.PACKET_GROUP * math.ceil(self.layout.packets / pixirad.PACKET_GROUP)
        size_mb = packets * pixirad.DATAGRAM_BYTES / 2**20
        for exposure_s in _TIMING_S:
            self._take(replace(settings, exposure_s=exposure_s), records.ONE_COLOUR, frames=1)
            now = self.camera.channels.read(records.SPEED, records.NOTE)
            if now[records.SPEED] * exposure_s > size_mb:
                if now[records.NOTE] == _SCRAMBLED_NOTE:
                    self._leave_note(_USUAL_NOTE)
                return
        self.watch.forget()
        self._leave_note(_SCRAMBLED_NOTE)
        raise FrameError(
            f"the IOC's frames are scrambled: since a lost or doubled UDP packet, it builds each image "
            f"from parts of two; {_REMEDY}"
        )

    def require_colours_in_order(self, settings: DetectorSettings) -> None:
        """With the beam on. Where too few photons come to tell, the timing decides."""
        low_kev = min(settings.low_kev, max(_PROBE_KEV, settings.hit_kev + 1))
        narrow = replace(settings, low_kev=low_kev, high_kev=low_kev + _WINDOW_KEV, exposure_s=_COLOURS_S)
        # Out of step, the first frame would still hold parts of the one before.
        order = colour_order(self.layout, self._take(narrow, records.TWO_COLOURS, frames=2))
        if order != "right":
            self.require_in_step(settings)
        if order == "wrong":
            raise Lost(
                f"with the thresholds {_WINDOW_KEV:g} keV apart, the low bin counts more than the high bin; "
                "the colours are swapped, or the low one is no window"
            )

    def _take(self, settings: DetectorSettings, frame_type: int, frames: int) -> Image:
        """The colours of the last frame."""
        self.bursts.finish()
        last_id = self.bursts.last_id()
        self.camera.ensure(settings, frame_type)
        self.bursts.start(frames, settings.exposure_s, last_id)
        array = self.bursts.collect()[-1]
        colours = as_colours(array, self.layout, 1 if frame_type == records.ONE_COLOUR else 2)
        self.watch.note(array.unique_id, colours[0])
        return colours

    def _leave_note(self, text: str) -> None:
        with suppress(DeviceError):  # access security may forbid it
            self.camera.channels.send(records.NOTE, text)
            self.camera.channels.read(records.NOTE)


def as_colours(array: Array, layout: PacketLayout, count: int = 2) -> Image:
    """Shape (colour, column, row). The waveform is signed, and may be wider than the counts."""
    size = count * layout.columns * layout.rows
    if array.values.size < size:
        raise Lost(f"the array was cut short at {array.values.size} of {size} elements; check NELEMENTS")
    values = array.values[:size]
    counts = values.view(np.uint16) if values.dtype == np.int16 else values.astype(np.uint16)
    return counts.reshape(count, layout.columns, layout.rows)


class PixiradDetector(BurstDetector[PixiradOptions]):
    def __init__(self, context: Context) -> None:
        super().__init__(context, PixiradOptions)
        options = self._options
        self._channels = Channels(self.role, options.camera, records.CAMERA, options)
        self._image = Channels(self.role, options.image, records.IMAGE, options, optional=[records.THROTTLE])
        self._layout = PacketLayout(self.spec.rows, self.spec.columns)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._camera = Camera(self._channels, self._options)
        self._plugin = ImagePlugin(self._channels, self._image, self.spec)
        self._bursts = IocBursts(self._camera, self._plugin, self.clock)
        self._watch = DamageWatch(self._layout)
        self._probes = Probes(self._camera, self._bursts, self._layout, self._watch)
        self._settings = self._dark_settings(DEFAULT_COUNT_MODE)
        self._previous: Image = np.empty(0, np.uint16)
        self._colours_probed = False
        self._step_is_proven = False
        self._warned = "OK"
        self._inspected_s = -math.inf
        self._status_expires_s = -math.inf
        self.count_mode = self.actual = None

    def connect(self) -> None:
        self._channels.open(self._image, array_bytes=4 * self._plugin.size)  # enough for a 32-bit waveform
        self._start_afresh()

    def close(self) -> None:
        with closing(self._channels):
            self._image.close()

    @property
    def frame_timeout_s(self) -> float:
        options = self._options
        burst_s = max(options.burst_s, self._period_s)
        attempt_s = 2 * burst_s + options.timeout_s + _PROBES_S
        return (options.retakes + 2) * attempt_s + options.status_timeout_s

    def diagnose(self) -> list[Check]:
        try:
            health = self._camera.proven().checks(self._options)
        except NoReadings as error:
            health = [failed_check("readings", f"unknown: {error}")]
        return [
            *self._plugin.check_sizes(),
            self._plugin.check_transfer(),
            *self._plugin.check_route(),
            self._plugin.check_receive_buffer(simulated=self.context.config.is_simulated),
            *health,
            self._bursts.check_idle(),
            self._probes.check_note(),
        ]

    def diagnose_frames(self) -> list[Check]:
        self.count_mode = self.actual = None
        self._take_over()
        try:
            self._probes.require_in_step(self._settings)
        except (FrameError, Lost) as error:
            return [failed_check("dark image", error)]
        speed_mb_s = self._channels.get(records.SPEED)
        return [Check("dark image", True, f"in step, at {speed_mb_s:.0f} MB/s")]

    def readings(self) -> dict[str, object]:
        now = self._channels.read("Model_RBV", "Acquire_RBV", "CountMode_RBV", *records.THRESHOLDS.values())
        try:
            health = self._camera.proven()
        except NoReadings:
            health = None
        return {
            "model": now["Model_RBV"],
            "acquiring": bool(now["Acquire_RBV"]),
            "count_mode": COUNT_MODES[now["CountMode_RBV"]],
            "low_kev": now["ThresholdActual1_RBV"],
            "high_kev": now["ThresholdActual2_RBV"],
            "cooling": health and (health.cooling_status if health.cooler_is_on else "off"),
            **climate_readings(health.climate if health else None, self._options),
        }

    def _cooling(self, progress: CoolingProgress) -> Cooling:
        options = self._options
        self._bursts.finish()
        with suppress(FrameError):  # a stuck sequence is no obstacle
            self._bursts.await_stranger()
        self.count_mode = self.actual = None
        line = CommandLine(options.host, options.command_port, options.timeout_s) if options.host else None
        return IocCooling(options, self.clock, progress, line, self._camera)

    def _prepare(self, mode: CountMode) -> None:
        require(self._plugin.check_sizes())
        self._take_over()
        self._camera.free_bias(self.clock)
        self._camera.held["HVValue_RBV"] = self._camera.look().wanted_bias_v
        self._inspect()
        self._camera.write({"CountMode": COUNT_MODES.index(mode)})
        self._settings = self._dark_settings(mode)
        self._camera.apply(self._settings, records.ONE_COLOUR)
        self._channels.send("AutoCalibrate", 1)
        self.clock.sleep(self._options.autocalibration_s)
        self._channels.require_passed_on("AutoCalibrate")
        # The IOC stays in calibration until the next array, and gives that array one colour. So does the
        # probe that comes before a frame whose forerunner is unknown.
        self._watch.forget()
        self._colours_probed = True  # not on this frame, even if it is far from dark
        try:
            (dark,) = self._frames(1)
        finally:
            self._colours_probed = not self._options.content_tests
        self._require_dark(dark.counts, "autocalibration_s")

    def _take_over(self) -> None:
        require(self._plugin.check_route())
        self._bursts.begin()
        self._camera.forget()
        self._camera.require_answer()
        self._image.write({"EnableCallbacks": 1, "MinCallbackTime": 0})
        self._camera.write({"ArrayCallbacks": 1, "TriggerMode": records.INTERNAL, "AcquirePeriod": 0})

    def _apply(self, settings: DetectorSettings) -> DetectorSettings:
        self._bursts.finish()
        self._settings = settings
        return self._camera.apply(settings, records.TWO_COLOURS)

    def _finish_burst(self) -> None:
        self._bursts.finish()

    def _burst(self, length: int, count: int) -> Iterator[Frame]:
        try:
            frames, ended_by_s = self._sound_burst(length, count)
        except Lost:
            self._watch.forget()
            self._bursts.finish()
            self._inspect()  # which may know a deeper cause
            raise
        while frames:
            unique_id, colours = frames.pop(0)
            yield Frame(self._orient(colours), unique_id, ended_by_s)

    def _sound_burst(self, length: int, count: int) -> tuple[list[tuple[int, Image]], float]:
        """Up to `length` of the `count` frames still due, all vouched for, and when they had ended."""
        if not self._bursts.running:
            self._start(min(length, count))
        arrays = self._bursts.collect()
        ended_by_s = self.clock.now()
        left = count - len(arrays)
        may_need_a_pause = not self._colours_probed or time.monotonic() > self._status_expires_s
        if left and not may_need_a_pause:  # the detector works on while these are checked and stored
            self._bursts.start(min(length, left), self._settings.exposure_s, arrays[-1].unique_id)
        frames = [(array.unique_id, self._examined(array)) for array in arrays]
        self._require_dimensions()
        self._inspect(wait=False)
        self._probe_after([colours for _, colours in frames])
        return frames, ended_by_s

    def _start(self, count: int) -> None:
        if time.monotonic() > min(self._inspected_s + _INSPECTION_LASTS_S, self._status_expires_s):
            self._inspect()
        last_id = self._bursts.last_id()
        if last_id != self._watch.last_id:
            self._probes.require_in_step(self._settings)
            self._step_is_proven = True
            last_id = self._bursts.last_id()
        self._camera.ensure(self._settings, records.TWO_COLOURS)
        self._bursts.start(count, self._settings.exposure_s, last_id)

    def _examined(self, array: Array) -> Image:
        colours = as_colours(array, self._layout)
        previous = self._previous
        self._previous = colours
        if _is_repeat(colours.ravel(), previous.ravel()):
            raise Lost("the same array arrived twice")
        if not self._options.content_tests:
            self._watch.note(array.unique_id, colours[0])
            self._step_is_proven = False
        elif not self._watch.examine(array.unique_id, colours):
            self._step_is_proven = False
        return colours

    def _probe_after(self, frames: list[Image]) -> None:
        """A stream that is out of step stays so. A probe therefore vouches for the frames before it."""
        if self._colours_probed and self._step_is_proven:
            return
        lit_share = max(np.count_nonzero(colours) / colours.size for colours in frames)
        if not self._colours_probed and lit_share > self._options.max_dark_share:
            self._probes.require_colours_in_order(self._settings)
            self._colours_probed = True
            self._step_is_proven = True
        elif not self._step_is_proven and lit_share > 0:
            self._probes.require_in_step(self._settings)
            self._step_is_proven = True

    def _require_dimensions(self) -> None:
        sizes = list(self._image.read(*records.ARRAY_SIZES).values())
        if sizes != [self.spec.rows, self.spec.columns, 2]:
            raise Lost(f"the array has dimensions {sizes}; feed the image plugin straight from the camera")

    def _orient(self, colours: Image) -> NDArray[np.uint16]:
        """The IOC's first index runs along our rows. Its colour 0 is already the window."""
        counts = self._flipped(colours.transpose(0, 2, 1))
        frame = np.empty(self.spec.frame_shape, np.uint16)
        for first in range(0, self.spec.columns, _STRIP):  # strips fit the cache: twice as fast
            frame[:, :, first : first + _STRIP] = counts[:, :, first : first + _STRIP]
        return frame

    def _inspect(self, *, wait: bool = True) -> None:
        """Raise unless the detector is healthy and still set as it was. `wait` is for recent readings."""
        self._inspected_s = -math.inf
        health = self._camera.recent() if wait else self._camera.look()
        require([*health.checks(self._options), *self._plugin.check_route()])
        if health.cooling_status not in (self._warned, "OK"):
            log.warning(
                "the detector's cooling reports %s; check the chiller and the dry air", health.cooling_status
            )
        self._warned = health.cooling_status
        try:
            self._camera.require_held(health.readings)
        except DeviceError:
            self.count_mode = self.actual = None
            raise
        self._inspected_s = time.monotonic()
        self._status_expires_s = self._inspected_s + self._options.status_timeout_s - health.age_s


def _is_repeat(array: Image, previous: Image) -> bool:
    """Photon noise never repeats itself; frames that are all but dark do."""
    return bool(
        np.array_equal(array[::97], previous[::97])
        and np.count_nonzero(array) > max(_TELLING_PIXELS, array.size // 20)
        and np.array_equal(array, previous)
    )
