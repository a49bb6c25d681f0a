"""The tube's serial line: a pseudo-terminal, or a TCP port like a serial-to-Ethernet server's."""

from __future__ import annotations

import os
import selectors
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from px3ctl.errors import InputError
from px3ctl.hal import Clock
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.tube import Tube

_BYTES_PER_S = 3840  # 38400 baud, 8N1
_WAKE_S = 0.01


class Line:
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
            thread = threading.Thread(target=self._run, args=(stopped,), name="px3ctl-tube", daemon=True)
            thread.start()
            try:
                yield address
            finally:
                stopped.set()
                thread.join()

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
