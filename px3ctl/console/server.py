"""Starting and ending the console. The main thread only waits, so that signals reach the beam."""

from __future__ import annotations

import secrets
import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from px3ctl.acquisition.beam import UNCONFIRMED
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.console.app import build_app
from px3ctl.console.desk import Desk
from px3ctl.console.editor import Editor
from px3ctl.console.folder import DataFolder
from px3ctl.errors import Cancelled, InputError
from px3ctl.hal import Context, build_instrument
from px3ctl.signals import termination_raises

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Console:
    link: str
    desk: Desk
    thread: threading.Thread


def serve(
    config: InstrumentConfig,
    experiment: Path | None,
    data: Path,
    *,
    port: int,
    idle_s: float,
    open_browser: bool,
) -> None:
    """Serve until Ctrl-C or a termination signal, which is the normal way to end."""
    desk = None
    with (
        suppress(KeyboardInterrupt, Cancelled),
        termination_raises(),
        running(config, experiment, data, port=port, idle_s=idle_s) as console,
    ):
        desk = console.desk
        print(console.link, flush=True)
        print("Whoever has this link can switch X-rays on. Ctrl-C ends the console.", file=sys.stderr)
        print(f"Data folder: {desk.folder.root}", file=sys.stderr, flush=True)
        if open_browser:
            threading.Thread(target=webbrowser.open, args=(console.link,), daemon=True).start()
        while console.thread.is_alive():
            time.sleep(0.2)
    if desk is not None:
        with suppress(OSError):  # after SIGHUP there is no terminal
            print(desk.last_words or UNCONFIRMED, file=sys.stderr)


@contextmanager
def running(
    config: InstrumentConfig, experiment: Path | None, data: Path, *, port: int = 0, idle_s: float = 300
) -> Iterator[Console]:
    """A console on threads of its own. The beam is off after the block."""
    folder = DataFolder(data)
    editor = Editor(folder, experiment)
    if config.simulator is None:
        build_instrument(Context(config, ask=lambda request: False))  # checks the drivers and their options
    token = secrets.token_urlsafe(32)
    with ExitStack() as stack:
        listener = stack.enter_context(_listener(port))
        desk = Desk(config, folder, editor, idle_s)
        settings = uvicorn.Config(
            build_app(desk, token),
            log_config=None,
            log_level="error",
            access_log=False,  # it would hold the token
            lifespan="off",
            proxy_headers=False,
            server_header=False,
            ws_max_size=4096,
            timeout_graceful_shutdown=1,
        )
        server = uvicorn.Server(settings)
        thread = threading.Thread(target=server.run, args=([listener],), name="px3ctl-web", daemon=True)
        thread.start()
        stack.callback(thread.join, 5)
        stack.callback(setattr, server, "should_exit", True)
        stack.enter_context(closing(desk))  # closed first: the beam does not wait for the web server
        yield Console(f"http://{LOOPBACK}:{listener.getsockname()[1]}/?token={token}", desk, thread)


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(f"--port: cannot listen on {port}: {error.strerror or error}") from None
