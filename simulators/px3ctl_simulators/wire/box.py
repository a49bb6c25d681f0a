"""The detector box: its cooler, commands and sequences. The simulated IOC or the network carries them."""

from __future__ import annotations

import math
import queue
import random
import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray

from px3ctl.hal import Clock, DetectorSettings
from px3ctl.pixirad import CountMode
from px3ctl_simulators.wire import packets
from px3ctl_simulators.wire.faults import Faults, WireOptions, background
from px3ctl_simulators.wire.packets import Cable, Image
from px3ctl_simulators.wire.sensor import ExposureConditions, SimulatedExposure, SimulatedSensor

COLD_C = -20.0
BIAS_V = 350.0
_ROOM_C = 22.0
_TIME_CONSTANT_S = 30.0
_STUCK_V = 12.0
_ALARMS = ("HUMIDITY", "TCOLD", "THOT")
CALIBRATION_S = 1.0
SERIAL = "2001"
FIRMWARE = "Simulated"
PIII_CONF = (0, 0, 7, 7, 3, 7)
VBG = 1850
# The bins of each exposure of a frame, in the order of sending. Thresholds 3 and 4 are not modelled.
RUNS: dict[str, list[tuple[int, ...]]] = {
    "1COL0": [(0,)],
    "1COL1": [(1,)],
    "2COL": [(1, 0)],
    "4COL": [(1, 0), (1, 0)],
    "DTF": [(0,)],
    "2COLDTF": [(1,), (0,)],
}
_STATUS_S = 1.0
_FASTEST_STATUS_S = 0.05  # of real time
_PROBE_WINDOW_KEV = 0.4
_LEAST_BIAS_V = 100.0


class Cooler:
    """The cooler, bias supply and alarms. Unless `warm`, they start as an operator would have left them."""

    def __init__(self, faults: Faults, clock: Clock, *, warm: bool) -> None:
        self._faults = faults
        self._clock = clock
        self._noise = random.Random(0)
        self._cold_c = _ROOM_C if warm else COLD_C
        self._since = clock.now()
        self.power_on()
        if not warm:
            self.command(COLD_C, cooling=True, bias_v=BIAS_V, bias_on=True)
            self._bias_works = True

    def power_on(self) -> None:
        self.set_point_c = _ROOM_C
        self.cooling = False
        self.bias_on = False
        self._asked_v: float | None = None
        self._bias_works = False
        self.limits: dict[str, float] = {}
        """Of the alarms that are armed."""
        self.tripped: set[str] = set()
        self.sends_alarms = False

    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None:
        self._advance()
        if self._asked_v is not None and bias_v != self._asked_v:
            self._bias_works = True  # after power-up the firmware needs two different values
            self._faults.strikes("stuck-bias")
        self.set_point_c = set_point_c
        self.cooling = cooling and not self.tripped
        self._asked_v = bias_v
        self.bias_on = bias_on

    def arm(self, limits: list[float], enabled: list[bool], *, messages: bool) -> None:
        self.limits = {name: limit for name, limit, on in zip(_ALARMS, limits, enabled, strict=True) if on}
        self.sends_alarms = messages

    def bias_v(self, *, automatic: bool = False) -> float:
        """`automatic` is for a sequence that applies the bias itself."""
        if not (self.bias_on or automatic) or "TCOLD" in self.tripped:
            return 0.0
        if not self._bias_works or ("stuck-bias" in self._faults and not automatic):
            return _STUCK_V
        return self._asked_v or 0.0

    def measure(self) -> dict[str, float]:
        """The readings, by the keys of the status datagram. Trips the alarms that they exceed."""
        self._advance()
        faults = self._faults
        hot_c = 55.0 if "cooling-error" in faults else 42.0 if "damp" in faults else 28.0
        humidity = 20.0 if "damp" in faults else -0.1 if "very-dry" in faults else 0.3
        watched = {"HUMIDITY": humidity, "TCOLD": self._cold_c, "THOT": hot_c}
        self.tripped |= {name for name, limit in self.limits.items() if watched[name] > limit}
        if self.tripped:
            self.cooling = False
        return {
            "READ_TCOLD": self._cold_c,
            "READ_THOT": hot_c,
            "READ_BOX_TEMP": _ROOM_C,
            "READ_BOX_HUM": humidity,
            "READ_PELTIER_PWR": self._noise.gauss(55, 0.5) if self.cooling else 0.0,
            "READ_HV": self.bias_v(),
            "READ_HV_CURRENT": self._noise.gauss(2, 0.2),
        }

    def alarm_states(self) -> dict[str, str]:
        states = dict.fromkeys(_ALARMS, "DISABLED") | dict.fromkeys(self.limits, "OFF")
        return states | dict.fromkeys(self.tripped, "ON")

    def _advance(self) -> None:
        now = self._clock.now()
        target_c = min(self.set_point_c, _ROOM_C) if self.cooling else _ROOM_C
        left = math.exp((self._since - now) / _TIME_CONSTANT_S)
        self._cold_c = target_c + (self._cold_c - target_c) * left
        self._since = now


class Receiver(Protocol):
    """Whoever listens to the box's datagrams."""

    def take_image(self, image: Image, damaged: list[NDArray[np.uint8]] | None, due_s: float) -> None:
        """`damaged` replaces the image's own datagrams. The last is due at `due_s` on the box's clock."""

    def take_status(self, readings: dict[str, float], alarms: dict[str, str] | None) -> None: ...


class _Broken(Exception):
    """The sequence was aborted, or the box is being shut down."""


class Box:
    """Any thread may give commands. Datagrams leave on the box's own thread."""

    def __init__(self, sensor: SimulatedSensor, options: WireOptions, seed: int) -> None:
        self._sensor = sensor
        self._faults = faults = sensor.faults
        self._clock = clock = sensor.clock
        self._options = options
        self._spec = sensor.scene.config.detector
        self.cooler = Cooler(faults, clock, warm=options.box.starts_warm)
        self.cable = Cable(options.box, faults, seed)
        self.receiver: Receiver | None = None
        self.commands: deque[str] = deque(maxlen=4096)
        """The latest commands heard."""
        self._lock = threading.RLock()
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._break = threading.Event()
        self._unfinished = 0
        self._exposing = False
        self._awaits_trigger = False
        self._busy_until = 0.0
        self._slot = 0
        self._power_on()
        faults.listeners.append(self._on_fault)

    def _power_on(self) -> None:
        self.thresholds = DetectorSettings(10.0, 15.0, 1.0, "Normal", 5.0)
        self._constants: tuple[int, ...] = ()
        self._vbg = 0

    def running(self) -> AbstractContextManager[None]:
        return background("box", self._work, self._shut_down)

    def _shut_down(self) -> None:
        self._break.set()
        self._jobs.put(None)

    def answer(self, line: str) -> str | None:
        """Obey a command. None where the box stays silent."""
        name = line.removeprefix("DAQ:!").removeprefix("SYS:!").removeprefix("SYS:?").strip().split(" ")[0]
        if self._is_deaf_to(name):
            return None
        with self._lock:
            self.commands.append(line)
            if line.startswith("SYS:?"):
                return f"DETECTOR {SERIAL} {self._query(name)}\r\n"
            with suppress(ValueError, KeyError):  # the answer is an echo, whatever the command was worth
                self._obey(name, line.split(" ")[2:])
        return f"DETECTOR {SERIAL} GOT:{line}\r\n"

    def readings(self) -> dict[str, float] | None:
        """What a status datagram would hold now, or None if none would come."""
        with self._lock:
            readings = self.cooler.measure()
        silent = "detector-silent" in self._faults or "status-stopped" in self._faults
        return None if silent else readings

    def _is_deaf_to(self, name: str) -> bool:
        faults = self._faults
        return (
            "detector-silent" in faults
            or (name == "LOOP" and faults.strikes("unanswered-loop"))
            or (name == "AUTOCAL" and faults.strikes("unanswered-autocal"))
        )

    def _query(self, name: str) -> str:
        if name == "GET_FIRMWARE_VERSION":
            return f"FRMW_VER: {FIRMWARE}"
        if name == "GET_ADDITIONAL_INFO":
            return "ADDITIONAL INFO: a simulated box"
        if name == "GET_ACQUISTION_STATUS" and self._options.box.tells_state:
            state = "STARTED" if self._awaits_trigger else "RUNNING" if self._unfinished else "IDLE"
            return f"ACQ STATUS: {state}"
        return f"GOT:SYS:? {name}"

    def _obey(self, name: str, fields: list[str]) -> None:
        if name == "INIT":
            set_point_c, cooling, bias_v, bias_on = map(float, fields)
            self.cooler.command(set_point_c, cooling=bool(cooling), bias_v=bias_v, bias_on=bool(bias_on))
            self._jobs.put(self._report)
        elif name == "SET_ALARMS":
            *numbers, messages = map(float, fields)
            self.cooler.arm(numbers[:3], [bool(flag) for flag in numbers[3:]], messages=bool(messages))
        elif name == "CLEAR_ALARMS":
            self.cooler.tripped.clear()
        elif name == "SET_PIII_CONF":
            self._constants = tuple(map(int, fields))
        elif name == "SET_SENSOR_OPERATINGS":
            self._set_thresholds(fields)
        elif name == "AUTOCAL":
            self._calibrate()
        elif name == "LOOP":
            self._start(fields)
        elif name == "!ACQUISITIONBREAK":
            self._abort()
        elif name == "SYSTEM_RESET":
            self._reset()

    def _set_thresholds(self, fields: list[str]) -> None:
        _, _, high, low, hit, _, word, vbg = fields
        low_kev, high_kev, hit_kev = ((int(dac) - 494.70) / 19.36 for dac in (low, high, hit))
        mode = cast(CountMode, word if word in ("NPI", "NPISUM") else "Normal")
        self.thresholds = DetectorSettings(low_kev, high_kev, 1.0, mode, hit_kev)
        self._vbg = int(vbg)

    def _calibrate(self) -> None:
        self._busy_until = self._clock.now() + CALIBRATION_S
        suits_the_unit = self._constants == PIII_CONF and self._vbg == VBG
        self._sensor.calibrate(self.thresholds.count_mode if suits_the_unit else "")
        self._faults.passing("calibration")
        if self._options.calibration_array:
            self._jobs.put(self._send_calibration)

    def _start(self, fields: list[str]) -> None:
        frames, exposure_ms, pause_ms, run, trigger, _, bias_mode = fields
        if self._exposing or self._sensor.upset or run not in RUNS:
            return
        self._awaits_trigger = trigger != "INT"
        if self._awaits_trigger:
            return
        sequence = partial(
            self._run_sequence,
            frames=max(int(frames), 1),
            settings=replace(self.thresholds, exposure_s=float(exposure_ms) / 1000),
            pause_s=float(pause_ms) / 1000,
            run=run,
            automatic_bias=bias_mode == "AUTOHV",
            start=max(self._clock.now(), self._busy_until),
        )
        self._exposing = True
        self._unfinished += 1
        self._jobs.put(sequence)

    def _abort(self) -> None:
        self._awaits_trigger = False
        if self._exposing:
            self._sensor.upset = True
            self._break.set()

    def _reset(self) -> None:
        self._abort()
        self._sensor.reset()
        self.cooler.power_on()
        self._power_on()

    def _on_fault(self, kind: str) -> None:
        if kind == "box-reset" and self._faults.strikes("box-reset", once=True):
            with self._lock:
                self._reset()
        self._jobs.put(self._report)

    def _work(self) -> None:
        period_s = max(_STATUS_S / self._clock.speed, _FASTEST_STATUS_S)
        job: Callable[[], None] | None = self._report
        while job is not None:
            with suppress(_Broken):
                job()
            try:
                job = self._jobs.get(timeout=period_s)
            except queue.Empty:
                job = self._report

    def _report(self) -> None:
        """One status datagram. None is sent during a sequence."""
        readings = self.readings()
        if readings is not None and (receiver := self.receiver) is not None:
            receiver.take_status(readings, self.cooler.alarm_states() if self.cooler.sends_alarms else None)

    def _wait_until(self, time_s: float) -> None:
        if self._break.wait(max(time_s - self._clock.now(), 0) / self._clock.speed):
            raise _Broken

    def _run_sequence(
        self,
        frames: int,
        settings: DetectorSettings,
        pause_s: float,
        run: str,
        automatic_bias: bool,
        start: float,
    ) -> None:
        period_s = settings.exposure_s + self._spec.readout_s + pause_s
        biased = self.cooler.bias_v(automatic=automatic_bias) > _LEAST_BIAS_V
        sensitive = biased and settings.hit_kev < settings.low_kev < settings.high_kev
        is_probe = run == "1COL0" or settings.high_kev - settings.low_kev < _PROBE_WINDOW_KEV
        if self._options.box.slots == "restarting":
            self._slot = 0
        total = frames * len(RUNS[run])
        try:
            for number, bins in enumerate(islice(cycle(RUNS[run]), total), 1):
                exposure = self._sensor.expose(
                    settings, start, self._wait_until, sensitive=sensitive, is_probe=is_probe
                )
                if number == total:
                    self._exposing = False
                    self._report()
                self._read_out(exposure, bins, start + settings.exposure_s, is_last=number == total)
                start = max(start + period_s, self._clock.now() - period_s)
        except _Broken:
            self._exposing = False
            self._break.clear()
        finally:
            with self._lock:
                self._unfinished -= 1

    def _read_out(
        self, exposure: SimulatedExposure, bins: tuple[int, ...], start: float, is_last: bool
    ) -> None:
        high_bin = {"high": 1, "low": 0, "never": None}[self._options.box.counter_bit]
        for sent, index in enumerate(bins, 1):
            tag = packets.HIGH_COUNTER if index == high_bin else 0
            due_s = start + sent * self._spec.readout_s / 2
            self._send(exposure, index, tag, due_s, is_last=is_last and sent == len(bins))

    def _send_calibration(self) -> None:
        self._wait_until(self._busy_until - CALIBRATION_S / 2)
        codes = np.full((1, self._spec.columns, self._spec.rows), 17, np.uint16)
        exposure = SimulatedExposure(codes, ExposureConditions(None, 0.0, False, 0.0))
        self._send(exposure, 0, packets.CALIBRATION, 0.0, is_last=True)

    def _send(
        self, exposure: SimulatedExposure, colour: int, tag: int, due_s: float, *, is_last: bool
    ) -> None:
        pixels = exposure.colours[colour]
        firmware = self._options.box
        ids = np.arange(packets.packet_count(pixels.shape, tag), dtype=np.uint16)
        if firmware.ids == "modulo-45":
            ids %= packets.GROUP
        elif firmware.ids == "low-byte-first":
            ids = ids.byteswap()
        image = Image(pixels, tag, self._slot, ids, exposure)
        if firmware.slots != "fixed":
            self._slot = (self._slot + 1) % 256
        damaged = self.cable.carry(image, is_last=is_last)
        if "detector-silent" not in self._faults and (receiver := self.receiver) is not None:
            receiver.take_image(image, damaged, due_s)
