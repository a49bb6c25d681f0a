"""The open pages: which one controls, and whether somebody is still there."""

from __future__ import annotations

import secrets
import threading
import time

from px3ctl.errors import BusyError

SILENT_S = 3.0
"""A page answers five times a second. After this long without, it counts as gone."""


class Pages:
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
