"""The detector as the procedures see it, over the box's own link."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import CommunicationError, DeviceError, FrameError, InputError
from px3ctl.hal import Check, Context, DetectorSettings, Frame
from px3ctl.hal.cooling import CoolingProgress
from px3ctl.hal.device import failed_check
from px3ctl.pixirad import CountMode
from px3ctl_drivers.claim import claim
from px3ctl_drivers.pixirad_box.link import BoxBursts, BoxOptions, enlarge_buffer, listen
from px3ctl_drivers.pixirad_box.packets import Decoder, Dialect, FramePackets, Packets, Survey
from px3ctl_drivers.pixirad_box.status import (
    BoxCooling,
    BoxStatus,
    StatusListener,
    health_checks,
    power_checks,
)
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.cooling import Cooling, NoReadings, climate_readings, require
from px3ctl_drivers.pixirad_common.detector import (
    RECEIVE_BUFFER_BYTES,
    BurstDetector,
    Lost,
    receive_buffer_check,
)

log = logging.getLogger(__name__)

_SURVEY_S = 0.001


@dataclass(frozen=True)
class _Link:
    bursts: BoxBursts
    status: StatusListener
    buffer_bytes: int


class PixiradBox(BurstDetector[BoxOptions]):
    def __init__(self, context: Context) -> None:
        super().__init__(context, BoxOptions)
        options = self._options
        self._check_size()
        self._line = commands.CommandLine(options.host, options.command_port, options.timeout_s)
        self._decoder = Decoder(self.spec.rows, self.spec.columns)
        self._resources = ExitStack()
        self._open: _Link | None = None
        self._dialect: Dialect | None = None
        self._last_id = 0
        self._warned_hot = False

    def _check_size(self) -> None:
        """The box does not tell its size, and data read with a wrong one would look like an image."""
        spec = self.spec
        is_real_size = spec.rows == pixirad.ROWS and spec.columns in (pixirad.MODULE_COLUMNS, pixirad.COLUMNS)
        if not (is_real_size or self.context.config.is_simulated):
            raise InputError(
                f"{self.context.config.origin}: detector.rows and detector.columns: a Pixie-III has "
                f"{pixirad.ROWS} rows, and {pixirad.MODULE_COLUMNS} columns for each of one or two modules"
            )

    @property
    def _link(self) -> _Link:
        if self._open is None:
            raise CommunicationError("the detector box is not connected")
        return self._open

    def connect(self) -> None:
        self.close()
        options = self._options
        with ExitStack() as resources:
            resources.enter_context(claim(self._line.name, f"{options.host}:{options.command_port}"))
            images = resources.enter_context(listen(options.listen, options.image_port, "image_port"))
            status = resources.enter_context(closing(StatusListener(options)))
            bursts = BoxBursts(self._line, images, options, self.clock, self._decoder.packets)
            resources.callback(bursts.close)
            self._line.identity()
            self._open = _Link(bursts, status, enlarge_buffer(images))
            self._resources = resources.pop_all()
        self.count_mode = self.actual = None

    def close(self) -> None:
        self._open = None
        self._dialect = None
        self._resources.close()

    @property
    def frame_timeout_s(self) -> float:
        options = self._options
        burst_s = max(options.burst_s, self._period_s)
        return (options.retakes + 2) * (burst_s + options.timeout_s) + options.status_timeout_s

    def diagnose(self) -> list[Check]:
        link = self._link
        serial, firmware = self._line.identity()
        acquiring = self._line.is_acquiring()
        state = {True: "running", False: "idle", None: "the firmware does not tell"}[acquiring]
        try:
            health = health_checks(link.status.recent(), link.status.alarms, self._options)
        except NoReadings as error:
            health = [failed_check("readings", f"unknown: {error}")]
        return [
            Check("box", True, f"serial number {serial}, firmware {firmware}"),
            receive_buffer_check(link.buffer_bytes, simulated=self.context.config.is_simulated),
            *health,
            Check("acquisition", not acquiring, state, "wait for the other program's sequence to end"),
        ]

    def diagnose_frames(self) -> list[Check]:
        survey = self._survey()
        seen = survey.describe() | {"status": repr(self._link.status.latest_datagram.decode("latin-1"))}
        try:
            reorders = survey.dialect().names_each_packet
        except FrameError as error:
            verdict = failed_check("firmware", error)
        else:
            partly = "usable, but its labels are incomplete: any damage costs a whole burst"
            verdict = Check("firmware", True, "labels every packet" if reorders else partly)
        remedy = "packets are being lost: check the receive buffer, the cable and the firewall"
        arrival = Check("packets", not survey.lacks_packets, seen.pop("packets"), remedy)
        return [arrival, *(Check(name, True, detail) for name, detail in seen.items()), verdict]

    def readings(self) -> dict[str, object]:
        link = self._link
        serial, firmware = self._line.identity()
        try:
            status = link.status.recent()
        except NoReadings:
            status = None
        return {
            "model": f"PixiRad {serial}, firmware {firmware}",
            "acquiring": self._line.is_acquiring(),
            "cooler_percent": status and status.cooler_percent,
            **climate_readings(status.climate if status else None, self._options),
            "alarms": ", ".join(name for name, state in link.status.alarms.items() if state == "ON"),
        }

    def _cooling(self, progress: CoolingProgress) -> Cooling:
        self._finish_burst()
        self.count_mode = self.actual = None
        return BoxCooling(self._options, self.clock, progress, self._line, self._link.status)

    def _prepare(self, mode: CountMode) -> None:
        self._finish_burst()
        self._inspect(self._link.status.recent())
        self._line.order(commands.unit_constants(self._options.piii_conf))
        self._apply(self._dark_settings(mode))
        self._line.order(commands.AUTOCALIBRATE)
        self.clock.sleep(self._options.autocalibration_s)
        (dark,) = self._frames(1)
        self._require_dark(dark.counts, "autocalibration_s, piii_conf, vbg")

    def _survey(self) -> Survey:
        bursts = self._link.bursts
        for _ in range(self._options.retakes + 1):
            sequences = []
            for _ in range(2):
                bursts.start(1, _SURVEY_S, self.spec.readout_s)
                sequences.append(bursts.collect(lambda packets: False))
            survey = Survey(sequences, self._decoder.packets)
            if survey.is_complete or not any(map(len, sequences)):
                break
        return survey

    def _apply(self, settings: DetectorSettings) -> DetectorSettings:
        self._finish_burst()
        self._line.order(commands.thresholds(settings, self._options.vbg))
        self._settings = replace(
            settings,
            hit_kev=_quantised_kev(settings.hit_kev),
            low_kev=_quantised_kev(settings.low_kev),
            high_kev=_quantised_kev(settings.high_kev),
            exposure_s=round(settings.exposure_s * 1000) / 1000,
        )
        return self._settings

    def _finish_burst(self) -> None:
        self._link.bursts.await_idle()

    def _burst(self, length: int, count: int) -> Iterator[Frame]:
        link = self._link
        dialect = self._dialect = self._dialect or self._survey().dialect()
        if not link.bursts.running:
            self._inspect(link.status.recent())
            # Nothing can be read back, so this is the only defence against another program's settings.
            self._line.order(commands.thresholds(self._settings, self._options.vbg))
            self._start(min(length, count))
        packets, frames = self._collect(dialect)
        ended_by_s = self.clock.now()
        if len(frames) < link.bursts.asked:
            self._note_loss(packets, len(frames))
        left = count - len(frames)
        self._inspect(link.status.latest())
        if left and link.status.age_s < self._options.status_timeout_s:
            # The detector works on while these are decoded and stored.
            self._start(min(self._longer(length), left))
        for frame in frames:
            self._last_id += 1
            yield Frame(self._decode(packets, frame), self._last_id, ended_by_s)

    def _collect(self, dialect: Dialect) -> tuple[Packets, list[FramePackets]]:
        """The running burst, and its whole frames. The detector waits meanwhile, so they are found once."""
        bursts = self._link.bursts
        frames: list[FramePackets] = []

        def suffice(packets: Packets) -> bool:
            frames[:] = dialect.frames(packets, bursts.asked)
            return len(frames) == bursts.asked

        packets = bursts.collect(suffice)
        if len(frames) < bursts.asked:  # more may have come since the last look
            suffice(packets)
        return packets, frames

    def _start(self, frames: int) -> None:
        self._link.bursts.start(frames, self._settings.exposure_s, self.spec.readout_s)

    def _note_loss(self, packets: Packets, whole: int) -> None:
        """Warn of a burst that lacks frames. Raises Lost if it has no whole one."""
        link = self._link
        asked = link.bursts.asked
        expected = 2 * asked * self._decoder.packets
        if len(packets) <= expected - self._decoder.packets:
            self._line.identity()  # a box that fell silent may be off, or have lost its bias in a reset
            self._inspect(link.status.recent(time.monotonic()))
        cause = packets.tally(expected)
        if len(packets) >= expected:
            cause += ", but not each once and in its place"
        if not whole:
            remedy = "check the network cable, and that the link is private and gigabit"
            if link.buffer_bytes < RECEIVE_BUFFER_BYTES:
                remedy = f"raise net.core.rmem_max to {RECEIVE_BUFFER_BYTES}, and {remedy}"
            raise Lost(f"{cause}; {remedy}")
        log.warning("retaking %d of %d frames: %s", asked - whole, asked, cause)

    def _decode(self, packets: Packets, frame: FramePackets) -> NDArray[np.uint16]:
        counts = np.empty(self.spec.frame_shape, np.uint16)
        self._decoder.decode(packets.data(frame.low), counts[0])
        self._decoder.decode(packets.data(frame.high), counts[1])
        return np.ascontiguousarray(self._flipped(counts))

    def _inspect(self, status: BoxStatus) -> None:
        """Raise unless the detector is fit to acquire."""
        try:
            require(health_checks(status, self._link.status.alarms, self._options))
        except DeviceError:
            if not all(check.ok for check in power_checks(status, self._options)):
                self.count_mode = self.actual = None  # it may have lost its calibration too
            raise
        is_hot = status.climate.hot_side_c >= pixirad.HOT_SIDE_WARNING_C
        if is_hot and not self._warned_hot:
            log.warning("the detector's hot side is at %.0f °C; check the chiller", status.climate.hot_side_c)
        self._warned_hot = is_hot


def _quantised_kev(threshold_kev: float) -> float:
    return pixirad.threshold_kev(pixirad.threshold_dac(threshold_kev))
