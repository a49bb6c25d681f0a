"""One thing that the instrument does for the console, with its questions and its progress."""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from px3ctl.acquisition.session import Session
from px3ctl.errors import InputError
from px3ctl.monitor import Progress

_CONSENT_LASTS_S = 300.0
_FIRST_ESTIMATE_SHARE = 0.02


@dataclass
class Question:
    text: str
    emits: bool
    id: str = field(default_factory=lambda: secrets.token_urlsafe(8))
    answered: threading.Event = field(default_factory=threading.Event)
    is_yes: bool = False


class Activity:
    """`page` asked for it. Unless it is recorded, it ends when that page is gone."""

    def __init__(self, kind: str, page: str, *, is_recorded: bool = False) -> None:
        self.kind = kind
        self.page = page
        self.is_recorded = is_recorded
        self.cancel = threading.Event()
        self.reason = ""
        """Why it was cancelled."""
        self.question: Question | None = None
        self.progress: Progress | None = None
        self.is_confirmed = False
        self._share_done: Callable[[], float] | None = None
        self._expected_s = 0.0
        self._began = 0.0

    def end(self, reason: str) -> None:
        self.reason = self.reason or reason
        self.cancel.set()

    def confirm(self, briefing: str) -> bool:
        """Ask whether X-rays may go on, and wait. An old question counts as answered no."""
        self.is_confirmed = self._put(Question(briefing, emits=True), _CONSENT_LASTS_S)
        return self.is_confirmed

    def ask(self, request: str) -> bool:
        """Put a manual stage's request to the operator, and wait."""
        return self._put(Question(request, emits=False), float("inf"))

    def answer(self, question_id: str, *, is_yes: bool) -> None:
        question = self.question
        if question is None or question.id != question_id or question.answered.is_set():
            raise InputError("that question is no longer open")
        question.is_yes = is_yes
        question.answered.set()

    def expect(self, session: Session, duration_s: float) -> None:
        """From now, it should take this long on the instrument's clock."""
        start_s = session.elapsed_s
        self._expected_s = duration_s
        self._began = time.monotonic()
        self._share_done = lambda: (session.elapsed_s - start_s) / max(duration_s, 1e-9)

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "kind": self.kind,
            "recorded": self.is_recorded,
            "ending": self.cancel.is_set(),
        }
        if (progress := self.progress) is not None:
            state["progress"] = vars(progress)
        if self._share_done is not None:
            share = min(self._share_done(), 1.0)
            state["share"] = share
            state["left_s"] = self._expected_s * (1 - share)
            if share > _FIRST_ESTIMATE_SHARE:  # in real seconds, which a simulator's clock is not
                state["left_s"] = (time.monotonic() - self._began) * (1 - share) / share
        return state

    def _put(self, question: Question, limit_s: float) -> bool:
        deadline = time.monotonic() + limit_s
        self.question = question
        try:
            while not question.answered.wait(0.05):
                if self.cancel.is_set() or time.monotonic() > deadline:
                    return False
            return question.is_yes and not self.cancel.is_set()
        finally:
            self.question = None
