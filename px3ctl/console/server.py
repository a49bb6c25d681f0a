"""The console's web server and its routes. The main thread only waits, so that signals reach the beam."""

from __future__ import annotations

import asyncio
import base64
import hashlib
import json
import secrets
import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp
from starlette.websockets import WebSocket, WebSocketDisconnect

from px3ctl.acquisition.beam import UNCONFIRMED
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import validate
from px3ctl.console.access import DataFolder, Guard
from px3ctl.console.commands import COMMANDS
from px3ctl.console.controller import Controller
from px3ctl.console.editor import Editor
from px3ctl.console.queries import QUERIES, Queries
from px3ctl.errors import BusyError, Cancelled, DeviceError, InputError, Px3Error
from px3ctl.hal import Context, build_instrument
from px3ctl.signals import termination_raises
from px3ctl.storage.output import to_json

LOOPBACK = "127.0.0.1"
_STATE_S = 0.2
_NEW_IMAGE_WAIT_S = 1.0
_RECORDING_IMAGE_S = 1.0
"""While a procedure records, the pages share one image in this time, so that they do not slow it."""
_MAX_BODY = 2**20
_SCRIPTS = ("link", "dom", "plots", "viewer", "live", "align", "form", "plan", "run", "results", "main")
# Reports are files that anything may have written. They get no script, and no origin.
_REPORT_POLICY = (
    "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'self'"
)
_BEAM_OFF = "the beam was switched off from a page"


@dataclass(frozen=True)
class Console:
    link: str
    controller: Controller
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
    controller = None
    with (
        suppress(KeyboardInterrupt, Cancelled),
        termination_raises(),
        running(config, experiment, data, port=port, idle_s=idle_s) as console,
    ):
        controller = console.controller
        print(console.link, flush=True)
        print("Whoever has this link can switch X-rays on. Ctrl-C ends the console.", file=sys.stderr)
        print(f"Data folder: {controller.folder.root}", file=sys.stderr, flush=True)
        if open_browser:
            threading.Thread(target=webbrowser.open, args=(console.link,), daemon=True).start()
        while console.thread.is_alive():
            time.sleep(0.2)
    if controller is not None:
        with suppress(OSError):  # after SIGHUP there is no terminal
            print(controller.last_words or UNCONFIRMED, file=sys.stderr)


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
        controller = Controller(config, folder, editor, idle_s)
        settings = uvicorn.Config(
            build_app(controller, token),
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
        stack.enter_context(closing(controller))  # closed first: the beam does not wait for the web server
        yield Console(f"http://{LOOPBACK}:{listener.getsockname()[1]}/?token={token}", controller, thread)


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(f"--port: cannot listen on {port}: {error.strerror or error}") from None


def build_app(controller: Controller, token: str) -> ASGIApp:
    routes = _Routes(controller)
    app = Starlette(
        routes=[
            Route("/", routes.page),
            WebSocketRoute("/socket", routes.socket),
            Route("/api/beam-off", routes.beam_off, methods=["POST"]),
            Route("/api/control", routes.control, methods=["POST"]),
            Route("/api/image", routes.image),
            Route("/api/{name}", routes.query),
            Route("/api/{name}", routes.command, methods=["POST"]),
        ],
        exception_handlers={Px3Error: _refusal, FileExistsError: _exists},
    )
    return Guard(app, token)


class _Routes:
    """The page, its socket, its queries by GET and its commands by POST."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._queries = Queries(controller)
        self._html, self._policy = _page()

    async def page(self, request: Request) -> Response:
        return HTMLResponse(self._html, headers={"Content-Security-Policy": self._policy})

    async def socket(self, socket: WebSocket) -> None:
        """Sends the state. The page answers each, which a hidden tab does too, though its timers sleep."""
        await socket.accept()
        pages = self._controller.pages
        page = pages.open()
        sender = asyncio.create_task(self._send_states(socket, page))
        try:
            async for message in socket.iter_text():
                pages.hear(page, used=message == "used")
                if message == "beam-off":
                    threading.Thread(target=self._beam_off_and_tell).start()
        finally:
            sender.cancel()
            pages.close(page)

    async def beam_off(self, request: Request) -> Response:
        # Not in the pool of the other requests, where it could wait for a free thread.
        await asyncio.to_thread(self._controller.beam_off, _BEAM_OFF)
        return _json({})

    async def control(self, request: Request) -> Response:
        self._controller.pages.take_control(request.headers.get("x-page", ""))
        return _json({})

    async def image(self, request: Request) -> Response:
        """Waits a moment for a frame after the one that the page has. It asks again when it has drawn."""
        feed = self._controller.feed
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _NEW_IMAGE_WAIT_S
        after = request.query_params.get("after")
        while feed.latest is None or str(feed.latest.number) == after:
            if loop.time() > deadline:
                return Response(status_code=204)
            await asyncio.sleep(0.005)
        activity = self._controller.activity
        if activity is not None and activity.is_recorded and after:
            await asyncio.sleep(_RECORDING_IMAGE_S - loop.time() % _RECORDING_IMAGE_S)
        return _binary(await run_in_threadpool(self._queries.image, request.query_params))

    async def query(self, request: Request) -> Response:
        name = request.path_params["name"]
        if name not in QUERIES:
            return Response(status_code=405 if name in COMMANDS or name in ("beam-off", "control") else 404)
        answer = await run_in_threadpool(getattr(self._queries, name), request.query_params)
        if isinstance(answer, str):
            return HTMLResponse(answer, headers={"Content-Security-Policy": _REPORT_POLICY})
        return _binary(answer) if isinstance(answer, bytes) else _json(answer)

    async def command(self, request: Request) -> Response:
        name = request.path_params["name"]
        if name not in COMMANDS:
            return Response(status_code=404)
        model, action = COMMANDS[name]
        page = request.headers.get("x-page", "")
        self._controller.pages.require_control(page)
        body = validate(model, await _body(request), "")
        await run_in_threadpool(action, self._controller, page, **dict(body))
        return _json({})

    async def _send_states(self, socket: WebSocket, page: str) -> None:
        with suppress(WebSocketDisconnect, RuntimeError):
            sent = ""
            next_s = 0.0
            loop = asyncio.get_running_loop()
            while True:
                beam = self._controller.beam
                if beam != sent or loop.time() >= next_s:
                    await socket.send_text(to_json({"page": page, **self._queries.state(page)}))
                    sent = beam
                    next_s = loop.time() + _STATE_S
                await asyncio.sleep(_STATE_S / 4)

    def _beam_off_and_tell(self) -> None:
        try:
            self._controller.beam_off(_BEAM_OFF)
        except DeviceError as error:
            self._controller.tell(
                f"Beam-off was not confirmed: {error}. Check the X-ray lamp.", is_error=True
            )


async def _body(request: Request) -> Any:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MAX_BODY:
            raise InputError("the request is larger than 1 MiB")
    try:
        return json.loads(body or b"{}")
    except (ValueError, RecursionError):
        raise InputError("the request is not JSON") from None


def _page() -> tuple[str, str]:
    """One document with its style and scripts inside, so that no request is made without the token."""
    static = files("px3ctl.console").joinpath("static")
    style = static.joinpath("console.css").read_text("utf-8")
    script = '"use strict";\n' + "\n".join(
        static.joinpath(f"{name}.js").read_text("utf-8") for name in _SCRIPTS
    )
    html = static.joinpath("console.html").read_text("utf-8")
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f"<script>{script}</script>")
    policy = (
        f"default-src 'none'; script-src '{_hash(script)}'; style-src '{_hash(style)}'; connect-src 'self'; "
        "img-src data:; frame-src 'self'; frame-ancestors 'none'; form-action 'none'; base-uri 'none'"
    )
    return html, policy


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _json(data: dict[str, Any], status: int = 200) -> Response:
    return Response(to_json(data), status, media_type="application/json")


def _binary(data: bytes) -> Response:
    return Response(data, media_type="application/octet-stream")


async def _refusal(request: Request, error: Exception) -> Response:
    status = 409 if isinstance(error, BusyError) else 400 if isinstance(error, InputError) else 502
    return _json({"error": " ".join([str(error), *getattr(error, "__notes__", ())])}, status)


async def _exists(request: Request, error: Exception) -> Response:
    return _json({"error": f"{error} exists already", "exists": True}, 409)
