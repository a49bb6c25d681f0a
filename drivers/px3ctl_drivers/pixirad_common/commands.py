"""The box's commands: one line each, on a TCP connection of its own. No setting can be read back."""

from __future__ import annotations

import logging
import re
import socket
import time
from collections.abc import Sequence

from px3ctl import pixirad
from px3ctl.errors import CommunicationError
from px3ctl.hal import DetectorSettings

traffic = logging.getLogger("px3ctl.traffic.detector")

FIRMWARE = "SYS:? GET_FIRMWARE_VERSION"
STATE = "SYS:? GET_ACQUISTION_STATUS"  # the firmware's spelling
AUTOCALIBRATE = "DAQ:! AUTOCAL NOCODES"
CLEAR_ALARMS = "SYS:! CLEAR_ALARMS"
_UNUSED_THRESHOLDS = "979 882"  # as ADPixirad leaves the fourth and the third
_LONGEST_ANSWER = 1024


def cooler_and_bias(set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> str:
    return f"DAQ:! INIT {set_point_c:.1f} {cooling:d} {bias_v:.1f} {bias_on:d}"


def unit_constants(piii_conf: Sequence[int]) -> str:
    return f"DAQ:! SET_PIII_CONF {' '.join(map(str, piii_conf))}"


def thresholds(settings: DetectorSettings, vbg: int) -> str:
    energies_kev = (settings.high_kev, settings.low_kev, settings.hit_kev)
    dacs = " ".join(str(pixirad.threshold_dac(energy_kev)) for energy_kev in energies_kev)
    return f"DAQ:! SET_SENSOR_OPERATINGS {_UNUSED_THRESHOLDS} {dacs} NODTF {settings.count_mode} {vbg}"


def sequence(frames: int, exposure_s: float, *, automatic_bias: bool) -> str:
    bias = "AUTOHV" if automatic_bias else "STDHV"
    return f"DAQ:! LOOP {frames} {round(exposure_s * 1000)} 0 2COL INT UNMOD {bias}"


def alarms(humidity_percent: float) -> str:
    """Arm all three alarms, and their datagrams."""
    limits = f"{humidity_percent:.2f} {pixirad.SENSOR_LIMIT_C:.1f} {pixirad.HOT_SIDE_LIMIT_C:.1f}"
    return f"SYS:! SET_ALARMS {limits} 1 1 1 1"


class CommandLine:
    """Nothing is sent twice: a command whose answer was lost may have been obeyed."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._address = (host, port)
        self._timeout_s = timeout_s
        self.name = f"the detector box at {host}:{port}"

    def order(self, command: str) -> None:
        """Send a command. Raises CommunicationError unless the box acknowledges it."""
        answer = self._exchange(command)
        if "GOT:" not in answer:
            raise CommunicationError(f"{self.name} answered {answer!r:.80} to {command!r}; check the address")

    def identity(self) -> tuple[str, str]:
        """The serial number and the firmware's version."""
        answer = self._exchange(FIRMWARE)
        found = re.search(r"DETECTOR\s+(\S+)\s+FRMW_VER:\s*(\S+)", answer)
        if found is None:
            raise CommunicationError(f"{self.name} is no PixiRad: it said {answer!r:.80}; check the address")
        return found[1], found[2]

    def is_acquiring(self) -> bool | None:
        """None from firmware that does not tell."""
        state = self._exchange(STATE).partition("ACQ STATUS:")[2].strip()
        if state in ("STARTED", "RUNNING", "BREAK REQ"):
            return True
        return False if state in ("IDLE", "DONE", "BROKEN") else None

    def _exchange(self, command: str) -> str:
        traffic.debug("> %s", command)
        deadline = time.monotonic() + self._timeout_s
        answer = b""
        try:
            with socket.create_connection(self._address, self._timeout_s) as connection:
                connection.sendall(f"{command}\n".encode("ascii"))
                while not answer.endswith(b"\r\n") and len(answer) < _LONGEST_ANSWER:
                    connection.settimeout(max(deadline - time.monotonic(), 0.001))
                    if not (part := connection.recv(_LONGEST_ANSWER)):
                        break
                    answer += part
        except OSError as error:
            raise self._silent(command, error.strerror or str(error)) from None
        traffic.debug("< %r", answer)
        if not answer and command != STATE:
            raise self._silent(command, "it closed the connection")
        return answer.decode("latin-1").strip()

    def _silent(self, command: str, cause: str) -> CommunicationError:
        name = command.split()[1]
        return CommunicationError(
            f"{self.name} does not answer {name} ({cause}); check its power and network cable"
        )
