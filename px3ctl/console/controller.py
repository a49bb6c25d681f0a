"""The console's controller: the instrument, its activities, and what the commands share.

One thread drives the instrument, one activity at a time. Beam-off needs no turn.
"""

from __future__ import annotations

import logging
import queue
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from px3ctl.acquisition import operate
from px3ctl.acquisition.beam import BEAM_IS_OFF, UNCONFIRMED, SwitchedOff
from px3ctl.acquisition.session import Session
from px3ctl.api.acquire import connect
from px3ctl.api.runs import Run
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import confined_to
from px3ctl.console.access import DataFolder, Pages
from px3ctl.console.editor import Editor
from px3ctl.console.feed import Feed
from px3ctl.errors import (
    BusyError,
    Cancelled,
    CommunicationError,
    DeviceError,
    InputError,
    MotionError,
    Px3Error,
)
from px3ctl.hal import Device
from px3ctl.monitor import Progress
from px3ctl.procedures.align import Centring
from px3ctl.storage.catalog import Filter, catalog_of

log = logging.getLogger(__name__)

_CONSENT_LASTS_S = 300.0
_FIRST_ESTIMATE_SHARE = 0.02
_IDLE_READ_S = 0.5
_BUSY_READ_S = 2.0
_CONNECTING_S = 20.0
_WATCH_S = 0.1

Work = Callable[[Session], None]


@dataclass
class Question:
    text: str
    emits: bool
    id: str = field(default_factory=lambda: secrets.token_urlsafe(8))
    answered: threading.Event = field(default_factory=threading.Event)
    is_yes: bool = False


class Activity:
    """One thing that the instrument does for a page. Unless it is recorded, it ends when the page is gone."""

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


@dataclass(frozen=True)
class Notice:
    text: str = ""
    is_error: bool = False
    number: int = 0


class Controller:
    def __init__(self, config: InstrumentConfig, folder: DataFolder, editor: Editor, idle_s: float) -> None:
        self.config = config
        self.folder = folder
        self.editor = editor
        self.pages = Pages(idle_s)
        self.feed = Feed()
        self.activity: Activity | None = None
        self.session: Session | None = None
        self.readings: dict[str, dict[str, object]] = {}
        self.notice = Notice()
        self.latest_file: Path | None = None
        self.stage_stops = 0
        """How often a page has stopped the motors. A move that waited through a stop is dropped."""
        self.centring: Centring | None = None
        """The latest centring check, for as long as it can be applied."""
        self.centring_session: Session | None = None
        self.axis_offset_px: float | None = None
        """As the latest centring check found it."""
        self.last_words = ""
        """For the terminal, once the controller is closed."""
        self._experiment: Experiment | None = None
        self._connection = ExitStack()
        self._read = 0.0
        self._starting = threading.Lock()
        self._in_use = threading.Lock()  # held while another thread uses the stage, so that it stays open
        self._queue: queue.Queue[tuple[Activity, Experiment | None, Work] | None] = queue.Queue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="px3ctl-controller", daemon=True)
        self._thread.start()
        for watch in (self._watch_pages, self._watch_stage):
            threading.Thread(target=watch, name="px3ctl-console-watch", daemon=True).start()
        self.connect("")

    @property
    def beam(self) -> str:
        """`on`, `off`, or `unknown` where the source cannot be read."""
        session = self.session
        if session is None:
            return "unknown"
        if session.beam_is_on:
            return "on"
        if "error" in self.readings.get("source", {}):
            return "unknown"
        return "on" if self.activity is None and self.readings.get("source", {}).get("emitting") else "off"

    def start(self, activity: Activity, experiment: Experiment | None, work: Work) -> None:
        """`experiment` gives the sample's distance, and a simulator its sample. None keeps the last."""
        with self._starting:
            if self.activity is not None:
                raise BusyError(f"the instrument is busy ({self.activity.kind}); end that first")
            self.activity = activity
        self._queue.put((activity, experiment, work))

    def connect(self, page: str) -> None:
        self.start(Activity("connection", page), self.editor.draft.experiment, lambda session: None)

    def beam_off(self, reason: str) -> None:
        """From any thread, and whatever else is going on."""
        if (activity := self.activity) is not None and activity.kind != "move":
            activity.end(reason)
        deadline = time.monotonic() + _CONNECTING_S
        while (session := self.session) is None:
            try:
                operate.beam_off(self.config)
            except BusyError:  # perhaps with this console's own attempt to connect
                if self.activity is None or time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
            else:
                return
        session.beam_off()

    def stop(self, reason: str) -> None:
        """End the beam, the activity and all motion."""
        if (activity := self.activity) is not None:
            activity.end(reason)
        try:
            if (session := self.session) is not None:
                session.beam_off()
        finally:
            self.stop_stage()

    def tell(self, text: str, *, is_error: bool = False) -> None:
        self.notice = Notice(text, is_error, self.notice.number + 1)

    def refresh(self) -> None:
        """Read the devices if it is time. Only on the controller's thread, between two frames.

        Another thread's polling would hold off the tube's auto-stop for a procedure that has hung.
        """
        if self.session is not None and time.monotonic() > self._read + _BUSY_READ_S:
            self._read_devices(self.session)

    def stage_readings(self) -> None:
        """Follow a move. Any thread may read a stage."""
        with self._in_use:
            if self.session is not None:
                self.readings["stage"] = _readings(self.session.instrument.stage)

    def stop_stage(self) -> None:
        with self._in_use:
            if self.session is not None:
                self.session.instrument.stage.stop()

    def note_progress(self, activity: Activity, progress: Progress) -> None:
        activity.progress = progress
        self.refresh()

    def forget_other_mounting(self, session: Session) -> None:
        """The axis lies elsewhere in the image once the sample stands at another distance."""
        checked_on = self.centring_session
        if checked_on is not None and checked_on.config.geometry != session.config.geometry:
            self.axis_offset_px = None
            self.centring = None

    def open_run(self, name: str) -> Run:
        run = Run(self.folder.path(name, ".h5"))
        with confined_to(self.folder.root):
            _ = run.experiment
        return run

    def close(self) -> None:
        self._closing.set()
        session = self.session
        with suppress(DeviceError):  # leaving the session tries again, and says so if it fails
            self.stop("the console was closed")
        self._queue.put(None)
        self._thread.join()
        is_off = session is not None and not session.beam_is_on
        self.last_words = BEAM_IS_OFF if is_off else UNCONFIRMED
        files = [self.latest_file] if self.latest_file else []
        for entry in catalog_of(files, Filter(state="interrupted")).entries:
            self.last_words += f" What was taken is kept in {entry.file}; the console can resume it."

    def _watch_pages(self) -> None:
        """End what was asked for by a page that is no longer there. A confirmed recording goes on."""
        while not self._closing.wait(_WATCH_S):
            activity = self.activity
            if activity is None or activity.kind in ("connection", "move") or activity.cancel.is_set():
                continue
            if activity.is_recorded and (activity.is_confirmed or activity.question is None):
                continue
            if reason := self.pages.absence(activity.page):
                with suppress(DeviceError, BusyError):  # the activity fails with it too, and says so
                    self.beam_off(reason)

    def _watch_stage(self) -> None:
        """On a thread of its own: a slow motor record must not delay the end of a beam."""
        while not self._closing.wait(2 * _WATCH_S):
            activity = self.activity
            if activity is not None and activity.kind in ("move", "live view", "centring check"):
                self.stage_readings()

    def _run(self) -> None:
        try:
            while True:
                try:
                    job = self._queue.get(timeout=_IDLE_READ_S)
                except queue.Empty:
                    self._look_around()
                    continue
                if job is None:
                    return
                self._carry_out(*job)
        finally:
            self._disconnect()

    def _carry_out(self, activity: Activity, experiment: Experiment | None, work: Work) -> None:
        try:
            work(self._connected(activity, experiment))
        except Exception as error:
            self._report(activity, error)
            if isinstance(error, CommunicationError):  # a lost connection is final
                self._disconnect()
        finally:
            if self.session is not None:
                self._read_devices(self.session)
            self.activity = None

    def _report(self, activity: Activity, error: Exception) -> None:
        session = self.session
        is_off = session is not None and not session.beam_is_on
        if not isinstance(error, Px3Error):
            log.error("the %s failed", activity.kind, exc_info=error)
            self.tell(f"The {activity.kind} failed: {error!r}", is_error=True)
        elif activity.reason and is_off and isinstance(error, Cancelled | SwitchedOff | MotionError):
            # Ending an activity from the page spoils its frame or stops its move. A trip is still an error.
            self.tell(f"The {activity.kind} has ended: {activity.reason}. X-rays are off.")
        elif isinstance(error, Cancelled) and is_off:
            self.tell(f"The {activity.kind} has ended: {error}.")
        else:
            beam = " X-rays are off." if is_off else " Check the X-ray lamp."
            self.tell(f"The {activity.kind} failed: {error}.{beam}", is_error=True)

    def _connected(self, activity: Activity, experiment: Experiment | None) -> Session:
        experiment = experiment or self._experiment
        is_mounted = self._mounting(experiment) == self._mounting(self._experiment)
        if self.session is None or not is_mounted or activity.kind == "connection":
            self._disconnect()
            self.session = self._connection.enter_context(connect(self.config, experiment, ask=self._ask))
            self._experiment = experiment
            self._read_devices(self.session)
        return self.session

    def _mounting(self, experiment: Experiment | None) -> object:
        """What a connection holds of an experiment."""
        if experiment is None:
            return None
        if self.config.simulator is None:
            return experiment.geometry
        sample = experiment.sample.model_dump(exclude={"name", "contrast"})
        return experiment.geometry, sample, experiment.beam.model_dump()

    def _disconnect(self) -> None:
        with self._in_use:
            self.session = None
        try:
            self._connection.close()
        except DeviceError as error:
            self.tell(f"{error}. Check the X-ray lamp.", is_error=True)
        self.readings = {}

    def _ask(self, request: str) -> bool:
        return self.activity is not None and self.activity.ask(request)

    def _look_around(self) -> None:
        session = self.session
        if session is None:
            return
        self._read_devices(session)
        if session.beam_is_on or self.readings["source"].get("emitting"):
            # Nobody here asked for this beam, and our readings would hold off its auto-stop.
            try:
                session.beam_off()
                self.tell("The source was emitting unasked, and has been switched off.", is_error=True)
            except DeviceError as error:
                self.tell(f"Beam-off was not confirmed: {error}. Check the X-ray lamp.", is_error=True)
                self._disconnect()

    def _read_devices(self, session: Session) -> None:
        self.readings = {device.role: _readings(device) for device in session.instrument.devices}
        self._read = time.monotonic()


def _readings(device: Device) -> dict[str, Any]:
    try:
        return device.readings()
    except DeviceError as error:
        return {"error": str(error)}
