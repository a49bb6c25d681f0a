"""A caproto server that never leaves loopback, and the records that it serves."""

from __future__ import annotations

import asyncio
import logging
import socket
import struct
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import caproto
import numpy as np
from caproto.asyncio import server

LOOPBACK = "127.0.0.1"
INVALID_ALARM = 3
_REPEATER_CONFIRM = struct.pack("!HHHHI4s", 17, 0, 0, 0, 0, socket.inet_aton(LOOPBACK))
_SILENT = logging.NullHandler()  # for caproto, which complains of every client that leaves abruptly

Handler = Callable[[Any], Awaitable[None]]


class MenuRecord(NamedTuple):
    """The value that an enumeration starts with."""

    names: tuple[str, ...]
    chosen: int = 0


class _Record(caproto.ChannelData):  # type: ignore[misc]
    handler: Handler | None = None
    too_large: Callable[[], bool] | None = None
    refuses: Callable[[], bool] | None = None

    @property
    def number(self) -> Any:
        """The value, with an enumeration as its index."""
        value = self.value.item() if isinstance(self.value, np.generic) else self.value
        is_name = isinstance(self, caproto.ChannelEnum) and isinstance(value, str)
        return self.enum_strings.index(value) if is_name else value

    def check_access(self, hostname: str, username: str) -> Any:
        rights = caproto.AccessRights
        return rights.READ | rights.WRITE if self.handler else rights.READ

    async def auth_read(self, *args: Any, **kwargs: Any) -> Any:
        if self.too_large is not None and self.too_large():
            raise caproto.CaprotoValueError("larger than EPICS_CA_MAX_ARRAY_BYTES")
        return await super().auth_read(*args, **kwargs)

    async def auth_write(self, *args: Any, **kwargs: Any) -> None:
        if self.refuses is not None and self.refuses():
            raise caproto.CaprotoValueError("writes are disabled")
        await super().auth_write(*args, **kwargs)
        if self.handler is not None:
            await self.handler(self.number)  # the client's put completes when this returns


_KINDS = {
    kind: type(base.__name__, (_Record, base), {})
    for kind, base in (
        (float, caproto.ChannelDouble),
        (int, caproto.ChannelInteger),
        (str, caproto.ChannelString),
        (bytes, caproto.ChannelChar),
        (np.ndarray, caproto.ChannelShort),
        (MenuRecord, caproto.ChannelEnum),
    )
}


class Records:
    """The records under one prefix. Only those with a handler can be written to."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.by_name: dict[str, _Record] = {}

    def add(self, name: str, value: Any, handler: Handler | None = None, **keys: Any) -> _Record:
        keys["alarm"] = caproto.ChannelAlarm(severity=keys.pop("severity", 0))
        keys["value"] = value
        if isinstance(value, MenuRecord):
            keys |= {"value": value.names[value.chosen], "enum_strings": value.names}
        record: _Record = _KINDS[type(value)](**keys)
        record.handler = handler
        self.by_name[name] = record
        return record

    def __getitem__(self, name: str) -> Any:
        return self.by_name[name].number

    async def post(self, name: str, value: Any, **alarm: int) -> None:
        """Like a real record, tells subscribers of a scalar only when it changes."""
        if isinstance(value, np.ndarray) or alarm or value != self[name]:
            record = self.by_name[name]
            value = record.enum_strings[value] if isinstance(record, caproto.ChannelEnum) else value
            await record.write(value, verify_value=False, **alarm)

    async def count(self, name: str) -> None:
        await self.post(name, self[name] + 1)

    async def update(self, name: str, value: float) -> None:
        """Post a reading. The first one ends the alarm of a record that was never processed."""
        if self.by_name[name].alarm.severity == INVALID_ALARM:
            await self.post(name, value, severity=0)
        else:
            await self.post(name, value)


class _WritesStarted(asyncio.Event):
    """caproto makes each read wait on a timer for earlier writes. One turn of the loop lets them act."""

    async def wait(self, timeout: float | None = None) -> Literal[True]:
        if not self.is_set():
            await asyncio.sleep(0)
            self.set()
        return True


class _Circuit(server.VirtualCircuit):  # type: ignore[misc]
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.write_event = _WritesStarted()

    async def get_from_sub_queue(self, timeout: float | None = None) -> Any:
        # caproto would wait 10 ms for more updates to batch, which a real IOC does not.
        if timeout is not None and self.subscription_queue.empty():
            return None
        return await self.subscription_queue.get()


class _Server(server.Context):  # type: ignore[misc]
    CircuitClass = _Circuit

    async def server_accept_loop(self, sock: socket.socket) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await super().server_accept_loop(sock)

    async def broadcast_beacon_loop(self) -> None:
        """No beacons: caproto would send them wherever the environment says."""
        for _, sock in self.beacon_socks.values():
            sock.close()


async def serve(
    groups: Sequence[Records],
    port: int,
    repeater: socket.socket,
    started: Callable[[], None],
    work: Coroutine[Any, Any, None],
) -> None:
    """Serve the records for as long as `work` runs. Ends every other task of the loop."""
    loop = asyncio.get_running_loop()
    logging.getLogger("caproto").addHandler(_SILENT)
    context = _Server(
        {group.prefix + name: record for group in groups for name, record in group.by_name.items()},
        [LOOPBACK],
    )
    context.ca_server_port = port

    async def on_start(_: object) -> None:
        started()

    def confirm_registration() -> None:
        with suppress(OSError):
            repeater.sendto(_REPEATER_CONFIRM, repeater.recvfrom(64)[1])

    loop.add_reader(repeater, confirm_registration)
    tasks = [loop.create_task(context.run(startup_hook=on_start)), loop.create_task(work)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for circuit in context.circuits:
            circuit.client.writer.transport.abort()
        # caproto's tasks can swallow a cancellation.
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=0.01)
