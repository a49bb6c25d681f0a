"""Channel Access that fails loudly: pyepics alone returns None or -1, or a value from its cache."""

from __future__ import annotations

import ctypes
import logging
import os
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated, Any, NamedTuple

from epics import ca, dbr
from pydantic import AfterValidator, Field

from px3ctl.config.schema import Positive
from px3ctl.errors import CommunicationError, DeviceError
from px3ctl.hal import Options
from px3ctl.hal.device import polls
from px3ctl_drivers.claim import claim

_INVALID_ALARM = 3
_POLL_S = 0.002
_FAILURES = (ca.ChannelAccessException, ca.ChannelAccessGetFailure, ca.CASeverityException)
_ENVIRONMENT_LOCK = threading.Lock()
_REPEATER_PORT = 5065
# Takes the place of libca's handlers, which print a page on standard error for each lost connection.
_SILENT = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0)


def _client_variable(name: str) -> str:
    if not name.startswith("EPICS_CA_"):
        raise ValueError("only EPICS_CA_ variables can be set here")
    return name


RecordName = Annotated[str, Field(pattern=r"^[!-~]+$")]


class EpicsOptions(Options):
    environment: dict[Annotated[str, AfterValidator(_client_variable)], str | int] = {}
    timeout_s: Positive = 5.0


class RecordReading(NamedTuple):
    value: Any
    valid: bool
    """False where the record is in an INVALID alarm: never updated, or its device did not answer."""
    time_s: float
    """When the record was last processed, on the IOC's clock."""


class Channels:
    """The records under one prefix, in a context of their own, so that other EPICS code is not disturbed.

    A lost connection is final: an IOC that comes back has forgotten what it was told. Older IOCs
    lack the `optional` records.
    """

    def __init__(
        self,
        role: str,
        prefix: str,
        names: Iterable[str],
        options: EpicsOptions,
        optional: Iterable[str] = (),
    ) -> None:
        self.prefix = prefix
        self.timeout_s = options.timeout_s
        self._role = role
        self._names = tuple(names)
        self._optional = tuple(optional)
        self._lock = threading.RLock()  # another thread may close while this one reads
        self._environment = {name: str(value) for name, value in options.environment.items()}
        self._traffic = logging.getLogger(f"px3ctl.traffic.{role}")
        self._resources = ExitStack()
        self._context: int | None = None
        self._pid = os.getpid()
        self._ids: dict[str, Any] = {}
        self._subscriptions: list[Any] = []  # libca calls into these for as long as the context lives
        self._lost = ""
        self._alarmed: set[str] = set()

    def open(self, *others: Channels, array_bytes: int = 0) -> None:
        """Connect, together with `others`: all of them or none."""
        with ExitStack() as undo:
            for channels in (self, *others):
                undo.callback(channels.close)
                channels._search(array_bytes)
            for channels in (self, *others):
                channels._await_connection()
            undo.pop_all()

    def close(self) -> None:
        if self._pid != os.getpid():
            return  # the context and the claim belong to the parent
        with self._lock, self._resources:
            if self._context is not None:
                with self._attached():
                    for channel in self._ids.values():
                        ca.clear_channel(channel)
                    ca.context_destroy()
                self._context = None
                self._ids.clear()
                self._subscriptions.clear()

    def check(self) -> None:
        """Raise if the connection has been lost at any time since it was opened."""
        if self._pid != os.getpid():
            raise CommunicationError("Channel Access does not survive a fork; connect in the new process")
        if self._context is None:
            raise CommunicationError(f"the {self._role} {self.prefix} is not connected")
        if self._lost:
            raise CommunicationError(
                f"the IOC of the {self._role} {self.prefix} {self._lost}; check it, then connect again"
            )

    def has(self, name: str) -> bool:
        with self._using():
            return bool(ca.isConnected(self._ids[name]))

    def server_host(self) -> str:
        """The name or address of the IOC's computer."""
        with self._using():
            return str(ca.host_name(self._ids[self._names[0]])).rpartition(":")[0]

    def capacity(self, name: str) -> int:
        with self._using():
            return int(ca.element_count(self._ids[name]))

    def read_all(self, names: Iterable[str], count: int | None = None) -> dict[str, RecordReading]:
        """Fresh readings, in one round trip. Enumerations come as their index."""
        readings = {}
        with self._using(), warnings.catch_warnings(action="ignore"):  # pyepics warns of a time-out
            kinds = {name: ca.promote_type(self._ids[name], use_time=True) for name in names}
            for name, kind in kinds.items():
                ca.get_with_metadata(self._ids[name], ftype=kind, count=count, wait=False)
            ca.flush_io()
            for name, kind in kinds.items():
                reply = ca.get_complete_with_metadata(self._ids[name], ftype=kind, timeout=self.timeout_s)
                if reply is None:
                    raise self._timed_out(name)
                readings[name] = RecordReading(
                    reply["value"], reply["severity"] != _INVALID_ALARM, reply["timestamp"]
                )
        if count is None and self._traffic.isEnabledFor(logging.DEBUG):
            self._traffic.debug("< %s %s", self.prefix, {name: r.value for name, r in readings.items()})
        return readings

    def read(self, *names: str) -> dict[str, Any]:
        return {name: reading.value for name, reading in self.read_all(names).items()}

    def get(self, name: str) -> Any:
        return self.read(name)[name]

    def send(self, name: str, value: float | str) -> None:
        """Write without waiting, as a busy record needs."""
        self._put(name, value, None)

    def start(self, name: str, value: float) -> threading.Event:
        """Write, and return an event that is set once the record has finished."""
        done = threading.Event()
        self._put(name, value, lambda **_: done.set())
        return done

    def write(self, values: Mapping[str, float]) -> None:
        """Write in order, and confirm each value by its `_RBV` record."""
        for name, value in values.items():
            if not self.start(name, value).wait(self.timeout_s):
                raise self._timed_out(name)
        self.require_passed_on(*values)
        self.expect({f"{name}_RBV": value for name, value in values.items()})

    def require_passed_on(self, *names: str) -> None:
        """Raise if the device behind the IOC did not answer the last write to one of these records."""
        for name, reading in self.read_all(names).items():
            if not reading.valid or name in self._alarmed:
                raise CommunicationError(
                    f"the {self._role} does not answer: the IOC could not pass {self.prefix}{name} on to it; "
                    f"check the {self._role}'s power and network cable"
                )

    def expect(self, values: Mapping[str, float], tolerance: float = 1e-9) -> dict[str, Any]:
        """Wait for readbacks, which trail a completed write, and return them."""
        for _ in polls(self.timeout_s, _POLL_S):
            found = self.read(*values)
            wrong = [name for name, value in values.items() if not abs(found[name] - value) <= tolerance]
            if not wrong:
                return found
        name = wrong[0]
        raise DeviceError(f"{self.prefix}{name} reads {found[name]:g}, not {values[name]:g}")

    def subscribe(self, name: str, receive: Callable[[Any], None]) -> None:
        """Call `receive`, on a thread of libca, with the present value and then with every new one."""
        self._subscribe(name, mask=dbr.DBE_VALUE, callback=lambda value, **_: receive(value))

    def watch_alarm(self, name: str) -> None:
        """For `require_passed_on`: a record that follows its driver shows a failed write for an instant."""

        def note(severity: int, **_: object) -> None:
            if severity == _INVALID_ALARM:
                self._alarmed.add(name)

        self._subscribe(name, use_time=True, mask=dbr.DBE_ALARM, callback=note)

    def has_alarmed(self, name: str) -> bool:
        """Whether a watched record has been in alarm since it was last written."""
        return name in self._alarmed

    def _subscribe(self, name: str, **how: Any) -> None:
        with self._using():
            self._subscriptions.append(ca.create_subscription(self._ids[name], **how))
            ca.flush_io()

    def _put(self, name: str, value: float | str, done: Callable[..., None] | None) -> None:
        self._traffic.debug("> %s%s %r", self.prefix, name, value)
        self._alarmed.discard(name)
        with self._using():
            if not ca.write_access(self._ids[name]):
                raise DeviceError(f"no write access to {self.prefix}{name}; see the IOC's access security")
            ca.put(self._ids[name], value, callback=done)

    def _timed_out(self, name: str) -> CommunicationError:
        self.check()
        self._lost = f"did not answer for {name} in {self.timeout_s:g} s"
        return CommunicationError(f"the IOC of the {self._role} {self.prefix} {self._lost}; check it")

    def _search(self, array_bytes: int) -> None:
        environment = {**os.environ, **self._environment}
        where = [environment.get(f"EPICS_CA_{name}", "") for name in ("ADDR_LIST", "SERVER_PORT")]
        limit = environment.get("EPICS_CA_MAX_ARRAY_BYTES", "")
        limit = str(max(int(limit) if limit.isdigit() else 0, array_bytes + 16384))
        self._resources.enter_context(claim(f"the {self._role} {self.prefix}", f"{self.prefix} {where}"))
        # While its port is taken, libca does not try to start a repeater, and complain that none is
        # installed. A repeater only speeds up reconnecting, which is never done here.
        with socket.socket(type=socket.SOCK_DGRAM) as placeholder:
            with suppress(OSError, ValueError, OverflowError):
                placeholder.bind(
                    ("127.0.0.1", int(environment.get("EPICS_CA_REPEATER_PORT", _REPEATER_PORT)))
                )
            self._create({**self._environment, "EPICS_CA_MAX_ARRAY_BYTES": limit})

    def _create(self, environment: dict[str, str]) -> None:
        # libca takes its settings from the environment, as the context and its first channel are made.
        with _ENVIRONMENT_LOCK:
            try:
                previous = ca.current_context()
            except ca.ChannelAccessException as error:
                raise CommunicationError(f"{error}; set PYEPICS_LIBCA to a libca for this computer") from None
            saved = {name: os.environ.get(name) for name in environment}
            os.environ.update(environment)
            try:
                ca.detach_context()
                ca.context_create()
                self._context, self._pid, self._lost = ca.current_context(), os.getpid(), ""
                ca.libca.ca_add_exception_event(_SILENT, None)
                ca.libca.ca_replace_printf_handler(_SILENT)
                for name in (*self._optional, *self._names):  # the optional ones are answered first
                    self._ids[name] = ca.create_channel(self.prefix + name, callback=self._on_connection)
                ca.flush_io()
            finally:
                _switch_context(previous)
                for name, value in saved.items():
                    if value is None:
                        del os.environ[name]
                    else:
                        os.environ[name] = value

    def _await_connection(self) -> None:
        with self._attached():
            for _ in polls(self.timeout_s, _POLL_S):
                missing = [name for name in self._names if not ca.isConnected(self._ids[name])]
                if not missing:
                    return
        if len(missing) < len(self._names):
            names = ", ".join(self.prefix + name for name in missing[:3])
            raise CommunicationError(f"the IOC has no record {names}; check [{self._role}.options]")
        raise CommunicationError(
            f"no IOC answers for {self.prefix}{missing[0]}; check that it runs, "
            f"and [{self._role}.options] and EPICS_CA_ADDR_LIST"
        )

    def _on_connection(self, conn: bool, **_: object) -> None:
        if not conn:
            self._lost = "has gone or was restarted"

    @contextmanager
    def _using(self) -> Iterator[None]:
        with self._lock:
            self.check()
            try:
                with self._attached():
                    yield
            except _FAILURES as error:
                time.sleep(0.05)  # news of a lost connection can trail the failure that it caused
                self.check()
                raise CommunicationError(f"Channel Access to {self.prefix} failed: {error}") from None

    @contextmanager
    def _attached(self) -> Iterator[None]:
        previous = ca.current_context()
        try:
            _switch_context(self._context)
            yield
        finally:
            _switch_context(previous)


def _switch_context(context: int | None) -> None:
    ca.detach_context()
    if context is not None:
        ca.attach_context(context)
