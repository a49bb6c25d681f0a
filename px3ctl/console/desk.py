"""What the page's controls do. Each starts an activity on the station, through the commands' own calls."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from px3ctl.acquisition.beam import BEAM_IS_OFF, UNCONFIRMED
from px3ctl.acquisition.operate import Move
from px3ctl.acquisition.session import Session
from px3ctl.api import acquire
from px3ctl.api.runs import Run
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import confined_to
from px3ctl.config.settings import Settings
from px3ctl.console.activity import Activity
from px3ctl.console.editor import Editor
from px3ctl.console.feed import Feed
from px3ctl.console.folder import DataFolder
from px3ctl.console.live import Live
from px3ctl.console.pages import Pages
from px3ctl.console.planner import Planner
from px3ctl.console.station import Station
from px3ctl.errors import BusyError, Cancelled, DeviceError, InputError, MotionError
from px3ctl.monitor import Monitor, Progress
from px3ctl.procedures.align import Centring, apply_centring, briefing, centring_time_s, check_centring
from px3ctl.procedures.job import Briefing
from px3ctl.report.alignment import centring_facts
from px3ctl.storage.catalog import Filter, catalog_of

PROCEDURES: dict[str, Callable[..., Run]] = {
    "run": acquire.run,
    "scan": acquire.scan,
    "screen": acquire.screen,
    "calibrate": acquire.calibrate,
}
_NAMES = {"screen": "screening", "calibrate": "calibration"}
_WATCH_S = 0.1


class Desk:
    def __init__(self, config: InstrumentConfig, folder: DataFolder, editor: Editor, idle_s: float) -> None:
        self.config = config
        self.folder = folder
        self.editor = editor
        self.pages = Pages(idle_s)
        self.feed = Feed()
        self.planner = Planner(config)
        self.station = Station(config)
        self.latest_file: Path | None = None
        self.axis_offset_px: float | None = None
        """As the latest centring check found it."""
        self.last_words = ""
        """For the terminal, once the desk is closed."""
        self._live: Live | None = None
        self._stops = 0
        self._checked_on: Session | None = None
        self._centring: Centring | None = None
        self._closing = threading.Event()
        for watch in (self._watch_pages, self._watch_stage):
            threading.Thread(target=watch, name="px3ctl-console-watch", daemon=True).start()
        self.connect("")

    def close(self) -> None:
        self._closing.set()
        session = self.station.session
        self.station.close()
        is_off = session is not None and not session.beam_is_on
        self.last_words = BEAM_IS_OFF if is_off else UNCONFIRMED
        files = [self.latest_file] if self.latest_file else []
        for entry in catalog_of(files, Filter(state="interrupted")).entries:
            self.last_words += f" What was taken is kept in {entry.file}; the console can resume it."

    def state(self, page: str) -> dict[str, Any]:
        station = self.station
        activity = station.activity
        question = activity and activity.question
        live = self._running_live()
        centring = self._centring
        latest = self.feed.latest
        return {
            "instrument": self.config.name,
            "simulated": self.config.is_simulated,
            "role": self.pages.role(page),
            "connected": station.session is not None,
            "beam": station.beam,
            "readings": dict(station.readings),
            "notice": vars(station.notice),
            "activity": activity and activity.state(),
            "question": question and {"id": question.id, "text": question.text, "emits": question.emits},
            "live": live and asdict(live.settings),
            "averaged": self.feed.averaged,
            "frame": latest.number if latest else 0,
            "centring": centring and _centring_state(centring),
            "experiment": self.editor.draft.version,
            "file": self.latest_file and self.folder.name(self.latest_file),
        }

    def connect(self, page: str) -> None:
        self.station.start(Activity("connection", page), self.editor.draft.experiment, lambda *_: None)

    def start_live(self, page: str, settings: Settings, *, auto_flats: bool) -> None:
        """Or change the settings of the view that is running."""
        self.config.check(settings)
        if (live := self._running_live()) is not None:
            activity = self.station.activity
            if activity is None or not activity.is_confirmed:  # its question shows other settings
                raise BusyError("answer the open question first")
            live.change(settings)
            return
        experiment = self.editor.experiment
        live = Live(self.station, self.feed, experiment, settings, auto_flats=auto_flats)
        self.station.start(Activity("live view", page), experiment, live.run)
        self._live = live

    def take_flats(self) -> None:
        if (live := self._running_live()) is None:
            raise InputError("start the live view first")
        live.take_flats()

    def move(self, page: str, move: Move) -> None:
        def go(session: Session) -> None:
            move.absolute(session.instrument.stage).carry_out(session.move, session.rotate, session.move_axis)

        self._move(page, go)
        if move.positions_mm:
            self._centring = None

    def stop_stage(self) -> None:
        """Stop the motors, and drop the moves that are still waiting."""
        self._stops += 1
        activity = self.station.activity
        if activity is not None and activity.kind == "move":
            activity.end("the motors were stopped")
        self.station.stop_stage()

    def check_centring(self, page: str, settings: Settings) -> None:
        self.config.check(settings)
        experiment = self.editor.experiment

        def work(session: Session, activity: Activity) -> None:
            duration_s = centring_time_s(session.config, settings)
            text = briefing("a centring check", experiment, session.config, settings, duration_s)
            if not activity.confirm(text + "\nThe sample is moved out, in, and through a whole turn."):
                raise Cancelled("not confirmed; nothing was emitted")
            self._forget_other_mounting(session)
            self._centring = None
            self._checked_on = session
            activity.expect(session, duration_s)
            self.feed.begin(experiment, session.config)
            with session.subscribe(self.feed.add):
                monitor = Monitor(partial(self._note_progress, activity), activity.cancel)
                self._centring = check_centring(session, experiment, settings, monitor)
            if math.isfinite(self._centring.axis_offset_px):
                self.axis_offset_px = self._centring.axis_offset_px

        self.station.start(Activity("centring check", page), experiment, work)

    def apply_centring(self, page: str) -> None:
        centring = self._centring
        if centring is None:
            raise InputError("check the centring first")

        def go(session: Session) -> None:
            if session is not self._checked_on:
                raise InputError("the sample may have been moved since the check; check the centring again")
            apply_centring(session, centring)

        self._move(page, go)
        self._centring = None

    def start_procedure(self, page: str, procedure: str, out: str, options: dict[str, Any]) -> None:
        self._record(page, procedure, self.editor.experiment, self.folder.path(out), options)

    def resume(self, page: str, name: str) -> None:
        run = self.open_run(name)
        if run.procedure not in PROCEDURES or run.experiment is None or run.file.stem != run.procedure:
            raise InputError(f"{name}: cannot be resumed from the console")
        self._record(page, run.procedure, run.experiment, run.file.parent, {**run.options, "resume": True})

    def open_run(self, name: str) -> Run:
        run = Run(self.folder.path(name, ".h5"))
        with confined_to(self.folder.root):
            _ = run.experiment
        return run

    def _record(
        self, page: str, procedure: str, experiment: Experiment, out: Path, options: dict[str, Any]
    ) -> None:
        file = self.folder.path(str(out / f"{procedure}.h5"))
        kind = _NAMES.get(procedure, procedure)

        def work(session: Session, activity: Activity) -> None:
            def confirm(text: str) -> bool:
                if not activity.confirm(text):
                    return False
                self._forget_other_mounting(session)
                self.latest_file = file
                self.feed.begin(experiment, session.config)
                if isinstance(text, Briefing):
                    activity.expect(session, text.duration_s)
                return True

            PROCEDURES[procedure](
                experiment,
                out,
                instrument=session,
                confirm=confirm,
                cancel=activity.cancel,
                progress=partial(self._note_progress, activity),
                on_frame=self.feed.add,
                **options,
            )
            self.latest_file = file
            self.station.tell(f"The {kind} is complete: {self.folder.name(file)}.")

        self.station.start(Activity(kind, page, is_recorded=True), experiment, work)

    def _move(self, page: str, go: Callable[[Session], None]) -> None:
        stops = self._stops

        def go_while_live(session: Session) -> None:
            try:
                if self._stops == stops:
                    go(session)
            except (InputError, MotionError) as error:  # the beam is not at fault, so the view goes on
                self.station.tell(str(error), is_error=True)

        def work(session: Session, activity: Activity) -> None:
            with session.executing(Monitor(cancel=activity.cancel)):
                go(session)

        if (live := self._running_live()) is not None:
            live.move(go_while_live)
        else:
            self.station.start(Activity("move", page), self.editor.draft.experiment, work)

    def _forget_other_mounting(self, session: Session) -> None:
        """The axis lies elsewhere in the image once the sample stands at another distance."""
        if self._checked_on is not None and self._checked_on.config.geometry != session.config.geometry:
            self.axis_offset_px = None
            self._centring = None

    def _running_live(self) -> Live | None:
        activity = self.station.activity
        return self._live if activity is not None and activity.kind == "live view" else None

    def _note_progress(self, activity: Activity, progress: Progress) -> None:
        activity.progress = progress
        self.station.refresh()

    def _watch_pages(self) -> None:
        """End what was asked for by a page that is no longer there. A confirmed recording goes on."""
        while not self._closing.wait(_WATCH_S):
            activity = self.station.activity
            if activity is None or activity.kind in ("connection", "move") or activity.cancel.is_set():
                continue
            if activity.is_recorded and (activity.is_confirmed or activity.question is None):
                continue
            if reason := self.pages.absence(activity.page):
                with suppress(DeviceError, BusyError):  # the activity fails with it too, and says so
                    self.station.beam_off(reason)

    def _watch_stage(self) -> None:
        """On a thread of its own: a slow motor record must not delay the end of a beam."""
        while not self._closing.wait(2 * _WATCH_S):
            activity = self.station.activity
            if activity is not None and activity.kind in ("move", "live view", "centring check"):
                self.station.stage_readings()


def _centring_state(centring: Centring) -> dict[str, Any]:
    return {
        "facts": centring_facts(centring),
        "advice": centring.advice,
        "can_apply": bool(centring.targets_mm) and not centring.is_centred,
    }
