"""The routes: the page, its socket, its queries by GET and its orders by POST."""

from __future__ import annotations

import asyncio
import base64
import hashlib
import json
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp
from starlette.websockets import WebSocket, WebSocketDisconnect

from px3ctl.config.schema import validate
from px3ctl.console.desk import Desk
from px3ctl.console.guard import Guard
from px3ctl.console.orders import ORDERS
from px3ctl.console.queries import Queries
from px3ctl.errors import BusyError, DeviceError, InputError, Px3Error
from px3ctl.storage.output import to_json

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


def build_app(desk: Desk, token: str) -> ASGIApp:
    routes = _Routes(desk)
    app = Starlette(
        routes=[
            Route("/", routes.page),
            WebSocketRoute("/socket", routes.socket),
            Route("/api/beam-off", routes.beam_off, methods=["POST"]),
            Route("/api/control", routes.control, methods=["POST"]),
            Route("/api/image", routes.image),
            Route("/api/{name}", routes.query),
            Route("/api/{name}", routes.order, methods=["POST"]),
        ],
        exception_handlers={Px3Error: _refusal, FileExistsError: _exists},
    )
    return Guard(app, token)


class _Routes:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._answers = Queries(desk)
        self._html, self._policy = _page()
        answers = self._answers
        self._queries: dict[str, Callable[[QueryParams], dict[str, Any] | bytes | str]] = {
            "experiment": answers.experiment,
            "files": answers.files,
            "plan": answers.plan,
            "pair": answers.pair,
            "cnr": answers.cnr,
            "growth": answers.growth,
            "runs": answers.runs,
            "compare": answers.compare,
            "report": answers.report,
        }

    async def page(self, request: Request) -> Response:
        return HTMLResponse(self._html, headers={"Content-Security-Policy": self._policy})

    async def socket(self, socket: WebSocket) -> None:
        """Sends the state. The page answers each, which a hidden tab does too, though its timers sleep."""
        await socket.accept()
        pages = self._desk.pages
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
        await asyncio.to_thread(self._desk.station.beam_off, _BEAM_OFF)
        return _json({})

    async def control(self, request: Request) -> Response:
        self._desk.pages.take_control(request.headers.get("x-page", ""))
        return _json({})

    async def image(self, request: Request) -> Response:
        """Waits a moment for a frame after the one that the page has. It asks again when it has drawn."""
        feed = self._desk.feed
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _NEW_IMAGE_WAIT_S
        after = request.query_params.get("after")
        while feed.latest is None or str(feed.latest.number) == after:
            if loop.time() > deadline:
                return Response(status_code=204)
            await asyncio.sleep(0.005)
        activity = self._desk.station.activity
        if activity is not None and activity.is_recorded and after:
            await asyncio.sleep(_RECORDING_IMAGE_S - loop.time() % _RECORDING_IMAGE_S)
        return _binary(await run_in_threadpool(self._answers.image, request.query_params))

    async def query(self, request: Request) -> Response:
        name = request.path_params["name"]
        if name not in self._queries:
            return Response(status_code=405 if name in ORDERS or name in ("beam-off", "control") else 404)
        answer = await run_in_threadpool(self._queries[name], request.query_params)
        if isinstance(answer, str):
            return HTMLResponse(answer, headers={"Content-Security-Policy": _REPORT_POLICY})
        return _binary(answer) if isinstance(answer, bytes) else _json(answer)

    async def order(self, request: Request) -> Response:
        kind = ORDERS.get(request.path_params["name"])
        if kind is None:
            return Response(status_code=404)
        page = request.headers.get("x-page", "")
        self._desk.pages.require_control(page)
        order = validate(kind, await _body(request), "")
        await run_in_threadpool(order.obey, self._desk, page)
        return _json({})

    async def _send_states(self, socket: WebSocket, page: str) -> None:
        with suppress(WebSocketDisconnect, RuntimeError):
            sent = ""
            next_s = 0.0
            loop = asyncio.get_running_loop()
            while True:
                beam = self._desk.station.beam
                if beam != sent or loop.time() >= next_s:
                    await socket.send_text(to_json({"page": page, **self._desk.state(page)}))
                    sent = beam
                    next_s = loop.time() + _STATE_S
                await asyncio.sleep(_STATE_S / 4)

    def _beam_off_and_tell(self) -> None:
        try:
            self._desk.station.beam_off(_BEAM_OFF)
        except DeviceError as error:
            self._desk.station.tell(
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
