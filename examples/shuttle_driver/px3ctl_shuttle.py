"""An imaginary two-position shuttle. It answers IN, OUT and POS with its position, once it stands still."""

import serial

from px3ctl import CommunicationError
from px3ctl.hal import Check, Context, Options, SampleStage


class ShuttleOptions(Options):
    port: str


class Shuttle(SampleStage):
    timeout_s = 10.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options = self.read_options(ShuttleOptions)
        self._line: serial.Serial | None = None

    def connect(self) -> None:
        try:
            self._line = serial.serial_for_url(self._options.port, timeout=self.timeout_s)
        except serial.SerialException as error:
            raise CommunicationError(f"cannot open {self._options.port}: {error}") from error

    def close(self) -> None:
        if self._line is not None:
            self._line.close()

    def sample_in(self) -> bool | None:
        return {"IN": True, "OUT": False}.get(self._ask("POS"))

    def _move(self, into_beam: bool) -> None:
        self._ask("IN" if into_beam else "OUT")

    def diagnose(self) -> list[Check]:
        return [Check("position", self.sample_in() is not None, self._ask("POS"), "check the air pressure")]

    def _ask(self, command: str) -> str:
        if self._line is None:
            raise CommunicationError("the shuttle is not connected")
        try:
            self._line.write(f"{command}\n".encode())
            reply = self._line.readline()
        except serial.SerialException as error:
            raise CommunicationError(f"the shuttle's line failed: {error}") from error
        if not reply.endswith(b"\n"):
            raise CommunicationError(f"the shuttle did not answer {command}")
        return reply.decode(errors="replace").strip()
