"""What a page may do, since it switches X-rays: the guard on every request, control, and its folder."""

from __future__ import annotations

import os
import secrets
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from px3ctl.errors import BusyError, InputError

_HOSTS = ("127.0.0.1", "localhost")
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",  # the token is in the address
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}
SILENT_S = 3.0
"""A page answers five times a second. After this long without, it counts as gone."""
_MAX_LISTED = 500


class Guard:
    """What every request and socket must pass.

    There is no cookie: a browser would send it to every other port of this computer too.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        objection = self._objection(HTTPConnection(scope))
        if not objection:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await PlainTextResponse(objection, 403)(scope, receive, send_with_headers)

    def _objection(self, connection: HTTPConnection) -> str:
        host = connection.headers.get("host", "")
        if _hostname(host) not in _HOSTS:  # any port, for a tunnel
            return "This console answers only as 127.0.0.1 or localhost."
        if connection.headers.get("origin", f"http://{host}") != f"http://{host}":
            return "This console answers only its own page."
        given = connection.query_params.get("token")
        given = given or connection.headers.get("authorization", "").removeprefix("Bearer ")
        if not secrets.compare_digest(given.encode(errors="replace"), self._token):
            return "Open the whole link that `px3ctl console` printed, with its token."
        return ""


def _hostname(host: str) -> str | None:
    try:
        return None if "@" in host else urlsplit(f"//{host}").hostname
    except ValueError:
        return None


class Pages:
    """The open pages: which one controls, and whether somebody is still there."""

    def __init__(self, idle_s: float) -> None:
        self.idle_s = idle_s
        self._lock = threading.Lock()
        self._heard: dict[str, float] = {}
        self._controller: str | None = None
        self._used = time.monotonic()

    def open(self) -> str:
        """A new page's id. It controls unless another does."""
        page = secrets.token_urlsafe(16)
        with self._lock:
            self._heard[page] = time.monotonic()
            self._controller = self._controller or page
        return page

    def close(self, page: str) -> None:
        with self._lock:
            del self._heard[page]
            if self._controller == page:
                self._controller = None

    def hear(self, page: str, *, used: bool) -> None:
        """`used` says that a person has touched the page."""
        with self._lock:
            if page in self._heard:
                self._heard[page] = time.monotonic()
            if used and page == self._controller:
                self._used = time.monotonic()

    def role(self, page: str) -> str:
        """`controls`, `watches`, or `free` for a page that watches and may take control."""
        with self._lock:
            if page == self._controller:
                return "controls"
            return "watches" if self._is_there(self._controller) else "free"

    def take_control(self, page: str) -> None:
        with self._lock:
            if page not in self._heard or (page != self._controller and self._is_there(self._controller)):
                raise BusyError("another page controls the instrument; close it first")
            self._controller = page

    def require_control(self, page: str) -> None:
        if self.role(page) != "controls":
            raise BusyError("this page only watches; it can switch the beam off, and nothing else")
        self.hear(page, used=True)

    def absence(self, page: str) -> str:
        """Why an unrecorded beam that this page asked for must end; or nothing."""
        with self._lock:
            if page != self._controller or not self._is_there(page):
                return "its page closed or fell silent"
            if time.monotonic() > self._used + self.idle_s:
                return f"nobody touched its page for {self.idle_s:g} s"
        return ""

    def _is_there(self, page: str | None) -> bool:
        return page in self._heard and time.monotonic() < self._heard[page] + SILENT_S


class DataFolder:
    """The one folder that the page can read and write."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise InputError(f"--data: {root}: no such folder")
        self.root = root.resolve()

    def path(self, name: str, suffix: str = "") -> Path:
        """What a name from the page stands for. Links are followed before it is judged."""
        if not name.strip() or not name.isprintable():
            raise InputError("give a name, without control characters")
        try:
            path = (self.root / name).resolve()
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{name}: is no usable name ({error})") from None
        if not path.is_relative_to(self.root):
            raise InputError(f"{name}: lies outside the data folder")
        if suffix and path.suffix != suffix:
            raise InputError(f"{name}: must end in {suffix}")
        return path

    def name(self, path: Path) -> str:
        return path.resolve().relative_to(self.root).as_posix()

    def holds(self, path: Path) -> bool:
        return path.resolve().is_relative_to(self.root)

    def toml_files(self) -> list[str]:
        names: list[str] = []
        for parent, folders, files in os.walk(self.root):
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            paths = [Path(parent, name) for name in sorted(files) if name.endswith(".toml")]
            names += [path.relative_to(self.root).as_posix() for path in paths if self.holds(path)]
            if len(names) > _MAX_LISTED:
                break
        return names[:_MAX_LISTED]
