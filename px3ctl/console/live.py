"""The live view: frames without end, and the page's commands between them."""

from __future__ import annotations

import math
import queue
import time
from dataclasses import replace

from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Shot
from px3ctl.config.settings import Settings
from px3ctl.console.controller import Activity, Controller, Work
from px3ctl.console.feed import FLAT_FRAMES
from px3ctl.errors import Cancelled, LimitError
from px3ctl.hal import VirtualClock
from px3ctl.monitor import Monitor
from px3ctl.procedures.align import briefing

_BURST_S = 0.06
"""Frames arrive burst by burst, so this is most of the delay."""
_SERIES_S = 0.8
"""Within a series the detector exposes while the last frame is handled. Commands wait for its end."""
_FLATS_S = 2.0
_MIN_FLAT_FRAMES = 3


class LiveView(Activity):
    """The activity that shows frames and records none. Its commands wait for the series in progress."""

    def __init__(self, controller: Controller, page: str, settings: Settings, *, auto_flats: bool) -> None:
        super().__init__("live view", page)
        self.settings = settings
        self.experiment = controller.editor.experiment
        self._controller = controller
        self._feed = controller.feed
        self._auto_flats = auto_flats
        self._waiting: queue.SimpleQueue[Work] = queue.SimpleQueue()

    def move(self, go: Work) -> None:
        self._waiting.put(go)
        self._waiting.put(self._test_new_view)

    def change(self, settings: Settings) -> None:
        self._waiting.put(lambda session: self._apply(session, settings))

    def take_flats(self) -> None:
        self._waiting.put(self._take_flats)

    def run(self, session: Session) -> None:
        text = briefing("a live view", self.experiment, session.config, self.settings, None)
        text += "\nX-rays stay on until you switch them off, close this page, or leave it idle."
        if self._auto_flats:
            text += "\nThe sample is moved out for flats, and then into the beam."
        if not self.confirm(text):
            raise Cancelled("not confirmed; nothing was emitted")
        self._feed.begin(self.experiment, session.config)
        with session.executing(Monitor(cancel=self.cancel)):
            session.instrument.source.require_ready()
            session.apply(self.settings)
            if self._auto_flats:
                session.move(into_beam=False)
            with session.beam():
                self._test(session)
                if self._auto_flats:
                    session.move(into_beam=True)
                while True:
                    self._carry_out_waiting(session)
                    self._series(session)
                    self._controller.refresh()

    def _carry_out_waiting(self, session: Session) -> None:
        while not self._waiting.empty():
            try:
                self._waiting.get()(session)
            except LimitError as refusal:  # nothing has changed, so the view goes on
                self._controller.tell(str(refusal), is_error=True)
            self._feed.restart_average()
            self._controller.stage_readings()

    def _series(self, session: Session) -> None:
        period_s = session.settings.exposure_s + session.config.detector.readout_s
        is_virtual = isinstance(session.instrument.context.clock, VirtualClock)
        count = max(round((_BURST_S if is_virtual else _SERIES_S) / period_s), 1)
        end = time.monotonic() + count * period_s
        detector = session.instrument.detector
        detector.longest_burst_s = _BURST_S
        try:
            session.stream(count, self._feed.add)
        finally:
            detector.longest_burst_s = math.inf
        if is_virtual:  # it would run as fast as it can
            self.cancel.wait(end - time.monotonic())

    def _apply(self, session: Session, settings: Settings) -> None:
        session.apply(settings)
        self.settings = settings
        self._test(session)

    def _test(self, session: Session) -> None:
        if self._auto_flats and not self._feed.has_flats(session.settings):
            self._take_flats(session)
        else:
            session.check_overflow()

    def _test_new_view(self, session: Session) -> None:
        """A move may uncover the open beam, which only flats have shown to fit the counters."""
        if not self._feed.has_flats(session.settings):
            session.check_overflow()

    def _take_flats(self, session: Session) -> None:
        def add(shot: Shot) -> None:
            self._feed.add(replace(shot, kind="flat"))

        was_in = session.instrument.stage.sample_in()
        count = min(max(round(_FLATS_S / session.settings.exposure_s), _MIN_FLAT_FRAMES), FLAT_FRAMES)
        session.move(into_beam=False)
        session.check_overflow()
        self._feed.restart_average()
        session.stream(count, add)
        if was_in:
            session.move(into_beam=True)
