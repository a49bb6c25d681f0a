"""The tube behind its serial protocol, and its line."""

from __future__ import annotations

import os
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import NamedTuple

from px3ctl.config.instrument import SourceSpec
from px3ctl.config.settings import FOCI
from px3ctl.errors import InputError
from px3ctl.hal import Clock, SourceSettings
from px3ctl_simulators.truth import Truth
from px3ctl_simulators.wire.faults import Faults, Kind, background

COLD, WARMING_UP, READY, EMITTING, OVERLOAD, BLOCKED, SELF_TEST = range(7)
_PROGRAMME_S = {WARMING_UP: 900.0, SELF_TEST: 90.0}
_PREHEAT_S = 60.0
_FAN_ERROR = 200
_SAG = 0.7
_SAMPLES = 32
_NOT_ALLOWED, _OUT_OF_RANGE, _POWER = 10, 20, 40
_BYTES_PER_S = 3840  # 38400 baud, 8N1
_WAKE_S = 0.01


class _Ramp(NamedTuple):
    start: float
    end: float
    origin: tuple[float, float]
    target: tuple[float, float]
    presets: SourceSettings

    def at(self, time_s: float) -> tuple[float, float]:
        if time_s >= self.end:
            return self.target
        done = (time_s - self.start) / (self.end - self.start)
        kv, ua = (a + (b - a) * done for a, b in zip(self.origin, self.target, strict=True))
        return kv, ua


class Tube:
    """Ramps and programmes follow `clock`. The auto-stop guards the line, so it counts real seconds."""

    def __init__(self, spec: SourceSpec, truth: Truth, clock: Clock, faults: Faults) -> None:
        self._spec, self._clock, self._faults = spec, clock, faults
        self._lock = threading.RLock()
        self._warm = not truth.needs_warm_up
        self._power_on()
        self._born = self._preheated = self._since = clock.now()
        self._heard = time.monotonic()
        self._ramps = deque([_Ramp(self._born, self._born, (0, 0), (0, 0), self._presets)], maxlen=256)
        self._emitting_s = 0.0
        self.commands: deque[str] = deque(maxlen=4096)
        """The latest commands heard."""
        self.verdict: tuple[object, ...] = (5, "24.1", "23.9", "24.0", 0, 0, 0, 31, 33)
        """What the self-test finds."""
        self.is_ready: Callable[[int], bool] = lambda voltage_kv: True
        """Whether the spectrum at this voltage is computed. Until then the voltage reads as half way up."""
        faults.listeners.append(self._on_fault)
        if truth.interlock_open:
            faults.inject("interlock")

    def _power_on(self) -> None:
        self._fresh = True
        self._overloaded = self._tested = False
        self._presets = SourceSettings(self._spec.min_voltage_kv, self._spec.min_current_ua)
        self._activity: int | None = None
        self._auto_stop_s = 3

    @property
    def emitting(self) -> bool:
        with self._lock:
            self._advance()
            return self._activity is not None

    def beam(self, start: float, end: float) -> tuple[SourceSettings | None, float]:
        """The presets between two times, and the share of their full output that came."""
        with self._lock:
            self._advance()
            ramps = list(self._ramps)
        presets, total = None, 0.0
        for step in range(_SAMPLES):
            time_s = start + (end - start) * (step + 0.5) / _SAMPLES
            ramp = next((ramp for ramp in reversed(ramps) if ramp.start <= time_s), ramps[0])
            kv, ua = ramp.at(time_s)
            if kv and ua:
                presets = ramp.presets
                total += (kv / presets.voltage_kv) ** 2 * ua / presets.current_ua
        return presets, total / _SAMPLES

    def answer(self, command: str) -> str:
        with self._lock:
            self._advance()
            self._heard = time.monotonic()
            self.commands.append(command)
            name, *arguments = command.split(" ")
            if self._fresh:
                self._fresh = False
            elif not arguments and (values := self._query(name)) is not None:
                return " ".join(map(str, (name, *values)))
            elif not arguments and name in ("XON", "XOF", "WUP", "TSF", "RST"):
                return command if self._act(name) else f"ERR {_NOT_ALLOWED} {name}"
            elif name in ("HIV", "CUR", "CFS", "AST"):
                valid = len(arguments) == 1 and arguments[0].isascii() and arguments[0].isdigit()
                error = self._set(name, int(arguments[0])) if valid else _OUT_OF_RANGE
                return f"ERR {error} {name}" if error else command
            return "ERR 0 NOC"

    def _obstacles(self) -> tuple[int, int, int]:
        error = _FAN_ERROR if "hardware-error" in self._faults else 0
        return error, int("interlock" in self._faults), int(self._clock.now() < self._preheated)

    def _status(self) -> int:
        if any(self._obstacles()):
            return BLOCKED
        if self._overloaded:
            return OVERLOAD
        return self._activity or (READY if self._warm else COLD)

    def _query(self, name: str) -> tuple[object, ...] | None:
        now, presets, status = self._clock.now(), self._presets, self._status()
        kv, ua = map(round, self._ramps[-1].at(now))
        error, interlock, preheating = self._obstacles()
        warming = self._activity == WARMING_UP
        if name == "SAR" and status == EMITTING and not self.is_ready(presets.voltage_kv):
            kv = min(kv, presets.voltage_kv // 2)
        warm_up_step = min(int(6 * (now - self._since) / _PROGRAMME_S[WARMING_UP]), 5)
        replies: dict[str, tuple[object, ...]] = {
            "STS": (status,),
            "SAR": (status, kv, ua, 0, 0, 0, 0),
            "SNR": (error, interlock, preheating, 0),
            "SER": (error,),
            "SIN": (interlock,),
            "SPH": (preheating,),
            "SBT": (0,),
            "SHV": (kv,),
            "SCU": (ua,),
            "SPV": (presets.voltage_kv,),
            "SPC": (presets.current_ua,),
            "SVI": (presets.voltage_kv, presets.current_ua),
            "SCF": (FOCI.index(presets.focus),),
            "SWE": (1 if warming else 0 if self._warm else 2,),
            "SWS": (1, warm_up_step) if warming else (0, 0),
            "ZTE": (int(self._tested),),
            "ZTR": self.verdict,
            "TYP": ("L12161-07",),
            "STM": (int((now - self._born) / 3600),),
            "SXT": (int(self._emitting_s / 3600),),
        }
        return replies.get(name)

    def _act(self, name: str) -> bool:
        status, now = self._status(), self._clock.now()
        if name == "XOF":
            self._stop(now)
        elif name == "RST" and status == OVERLOAD:
            self._overloaded = False
        elif (name, status) in (("XON", READY), ("TSF", READY), ("WUP", READY), ("WUP", COLD)):
            self._activity, self._since = {"XON": EMITTING, "TSF": SELF_TEST, "WUP": WARMING_UP}[name], now
            self._warm, self._tested = self._warm and name != "WUP", self._tested and name != "TSF"
            self._ramp(self._spec.settle_s)
            self._faults.passing("beam-on")
        else:
            return False
        return True

    def _set(self, name: str, value: int) -> int:
        spec = self._spec
        low, high = {
            "HIV": (spec.min_voltage_kv, spec.max_voltage_kv),
            "CUR": (spec.min_current_ua, spec.max_current_ua),
            "CFS": (0, len(FOCI) - 1),
            "AST": (0, 60),
        }[name]
        if not low <= value <= high:
            return _OUT_OF_RANGE
        if name == "AST":
            self._auto_stop_s = value
            return 0
        if self._activity in _PROGRAMME_S:
            return _NOT_ALLOWED
        presets = SourceSettings(
            value if name == "HIV" else self._presets.voltage_kv,
            value if name == "CUR" else self._presets.current_ua,
            FOCI[value] if name == "CFS" else self._presets.focus,
        )
        if presets.power_w > spec.power_w[presets.focus] + 1e-9:
            return _POWER
        self._presets = presets
        self._ramp(spec.settle_s)
        return 0

    def _ramp(self, duration_s: float) -> None:
        if self._activity is not None:
            now, presets = self._clock.now(), self._presets
            target = presets.voltage_kv, presets.current_ua * (_SAG if "sag" in self._faults else 1)
            self._ramps.append(_Ramp(now, now + duration_s, self._ramps[-1].at(now), target, presets))

    def _stop(self, time_s: float) -> None:
        if self._activity is not None:
            self._activity = None
            self._emitting_s += time_s - self._since
            self._ramps.append(_Ramp(time_s, time_s, (0, 0), (0, 0), self._presets))

    def _advance(self) -> None:
        """Catch up with what time alone has done: the end of a programme, or the auto-stop."""
        if self._activity is None:
            return
        now, never = self._clock.now(), float("inf")
        finished = self._since + _PROGRAMME_S.get(self._activity, never)
        silenced = (self._heard + (self._auto_stop_s or never)) * self._clock.speed
        if finished <= min(now, silenced):
            self._warm, self._tested = True, self._tested or self._activity == SELF_TEST
            self._stop(finished)
        elif silenced <= now:
            self._stop(silenced)

    def _on_fault(self, kind: Kind) -> None:
        with self._lock:
            self._advance()
            now = self._clock.now()
            if kind == "sag":
                self._ramp(0)
            elif kind in self._faults and kind in ("interlock", "hardware-error", "overload", "power-cycle"):
                self._stop(now)
                self._overloaded |= kind == "overload"
                if kind == "power-cycle":
                    self._power_on()
                    self._preheated = now + _PREHEAT_S


class SerialLine:
    """A pseudo-terminal, or a TCP port like a serial-to-Ethernet server's."""

    def __init__(self, tube: Tube, faults: Faults, clock: Clock) -> None:
        self._tube, self._faults, self._clock = tube, faults, clock
        self._open = ExitStack()
        self._client: socket.socket | None = None
        self._heard = self._held_back = b""

    @contextmanager
    def served(self, transport: str) -> Iterator[str]:
        """Yields the address as pyserial takes it."""
        with self._open:
            self._selector = self._open.enter_context(selectors.DefaultSelector())
            self._open.callback(self._hang_up)
            address = self._open_pty() if transport == "pty" else self._open_tcp()
            stopped = threading.Event()
            with background("tube", lambda: self._run(stopped), stopped.set):
                yield address

    def _open_pty(self) -> str:
        if os.name != "posix":
            raise InputError('simulator.wire.transport: this system has no pseudo-terminals; use "tcp"')
        import tty

        ours, theirs = os.openpty()  # their end stays open, so that clients may come and go
        self._open.callback(os.close, ours)
        self._open.callback(os.close, theirs)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        write = partial(os.write, ours)
        self._selector.register(ours, selectors.EVENT_READ, lambda: self._hear(os.read(ours, 4096), write))
        return os.ttyname(theirs)

    def _open_tcp(self) -> str:
        listener = self._open.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._selector.register(listener, selectors.EVENT_READ, lambda: self._accept(listener))
        return f"socket://127.0.0.1:{listener.getsockname()[1]}"

    def _accept(self, listener: socket.socket) -> None:
        client, _ = listener.accept()
        if self._client is not None:  # a serial server takes one connection at a time
            client.close()
            return
        self._client = client
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(client, selectors.EVENT_READ, lambda: self._read(client))

    def _read(self, client: socket.socket) -> None:
        data = b""
        with suppress(ConnectionError):
            data = client.recv(4096)
        if data:
            self._hear(data, client.send)
        else:
            self._hang_up()

    def _hang_up(self) -> None:
        if self._client is not None:
            self._selector.unregister(self._client)
            self._client.close()
            self._client = None

    def _run(self, stopped: threading.Event) -> None:
        while not stopped.is_set():
            if "unplug" in self._faults:
                self._open.close()
                return
            # Clients before the listener: one that has just left must make room for the next.
            for key, _ in sorted(
                self._selector.select(_WAKE_S), key=lambda e: e[0].fileobj is not self._client
            ):
                if "unplug" not in self._faults:
                    with suppress(OSError):
                        key.data()

    def _hear(self, data: bytes, write: Callable[[bytes], int]) -> None:
        *commands, rest = (self._heard + data).replace(b"\n", b"").split(b"\r")
        self._heard = rest[-64:]
        for command in commands:
            if self._faults.strikes("silence"):
                continue
            reply = self._spoil(self._tube.answer(command[:64].decode("latin-1")).encode("latin-1") + b"\r")
            self._clock.sleep((len(command) + 1 + len(reply)) / _BYTES_PER_S)
            write(reply)

    def _spoil(self, reply: bytes) -> bytes:
        if self._faults.strikes("garbage"):
            reply = bytes(byte ^ 0xA5 for byte in reply[:-1]) + b"\r"
        elif self._faults.strikes("partial-reply"):
            reply = reply[: len(reply) // 2]
        reply, self._held_back = self._held_back + reply, b""
        if self._faults.strikes("late-reply"):  # it comes only when the client has given up and asked again
            reply, self._held_back = b"", reply[-4096:]
        return reply
