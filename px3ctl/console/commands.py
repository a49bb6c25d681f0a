"""The commands that a page can post: the body of each, and what it does. All that changes anything."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from px3ctl.acquisition.operate import Move
from px3ctl.acquisition.session import Session
from px3ctl.api import acquire
from px3ctl.api.acquire import finish
from px3ctl.api.runs import Run
from px3ctl.config.experiment import Acquisition, Experiment
from px3ctl.config.schema import Name, Number, Section, Whole
from px3ctl.config.settings import Focus, Settings
from px3ctl.console.activity import Activity
from px3ctl.console.controller import Controller, Work
from px3ctl.console.editor import written_regions
from px3ctl.console.feed import MAX_AVERAGE
from px3ctl.console.live import LiveView
from px3ctl.errors import BusyError, Cancelled, InputError, MotionError
from px3ctl.monitor import Monitor
from px3ctl.pixirad import CountMode
from px3ctl.procedures.align import apply_centring, briefing, centring_time_s, check_centring
from px3ctl.procedures.job import Briefing

_PROCEDURES: dict[str, Callable[..., Run]] = {
    "run": acquire.run,
    "scan": acquire.scan,
    "screen": acquire.screen,
    "calibrate": acquire.calibrate,
}
_NAMES = {"screen": "screening", "calibrate": "calibration"}


class Command(Section):
    def carry_out(self, controller: Controller, page: str) -> None:
        raise NotImplementedError


class PageSettings(Section):
    """Settings, as the page's fields give them."""

    voltage_kv: Whole
    current_ua: Whole
    exposure_s: Number
    low_kev: Number
    high_kev: Number
    focus: Focus
    count_mode: CountMode

    @property
    def settings(self) -> Settings:
        return Settings(**self.model_dump())


class Connect(Command):
    def carry_out(self, controller: Controller, page: str) -> None:
        controller.connect(page)


class Answer(Command):
    id: str
    yes: bool

    def carry_out(self, controller: Controller, page: str) -> None:
        activity = controller.activity
        if activity is None:
            raise InputError("that question is no longer open")
        activity.answer(self.id, is_yes=self.yes)


class Cancel(Command):
    def carry_out(self, controller: Controller, page: str) -> None:
        controller.stop("it was cancelled from the page")


class StartLive(Command):
    """Start the live view, or change the settings of the one that is running."""

    settings: PageSettings
    auto_flats: bool

    def carry_out(self, controller: Controller, page: str) -> None:
        settings = self.settings.settings
        controller.config.check(settings)
        live = controller.activity
        if not isinstance(live, LiveView):
            live = LiveView(controller, page, settings, auto_flats=self.auto_flats)
            controller.start(live, live.experiment, live.run)
        elif live.is_confirmed:
            live.change(settings)
        else:  # its question shows other settings
            raise BusyError("answer the open question first")


class TakeFlats(Command):
    def carry_out(self, controller: Controller, page: str) -> None:
        live = controller.activity
        if not isinstance(live, LiveView):
            raise InputError("start the live view first")
        live.take_flats()


class SetAverage(Command):
    frames: Annotated[Whole, Field(ge=1, le=MAX_AVERAGE)]

    def carry_out(self, controller: Controller, page: str) -> None:
        controller.feed.averaged = self.frames


class MoveStage(Command):
    into_beam: bool | None = None
    angle_deg: Number | None = None
    positions_mm: dict[str, Number] = {}
    relative: bool = False

    def carry_out(self, controller: Controller, page: str) -> None:
        move = Move(**self.model_dump())

        def go(session: Session) -> None:
            move.absolute(session.instrument.stage).carry_out(session.move, session.rotate, session.move_axis)

        _move(controller, page, go)
        if move.positions_mm:
            controller.centring = None


class StopStage(Command):
    """Stop the motors, and drop the moves that are still waiting."""

    def carry_out(self, controller: Controller, page: str) -> None:
        controller.stage_stops += 1
        activity = controller.activity
        if activity is not None and activity.kind == "move":
            activity.end("the motors were stopped")
        controller.stop_stage()


class CheckCentring(Command):
    settings: PageSettings

    def carry_out(self, controller: Controller, page: str) -> None:
        settings = self.settings.settings
        controller.config.check(settings)
        experiment = controller.editor.experiment
        activity = Activity("centring check", page)

        def work(session: Session) -> None:
            duration_s = centring_time_s(session.config, settings)
            text = briefing("a centring check", experiment, session.config, settings, duration_s)
            if not activity.confirm(text + "\nThe sample is moved out, in, and through a whole turn."):
                raise Cancelled("not confirmed; nothing was emitted")
            controller.forget_other_mounting(session)
            controller.centring = None
            controller.centring_session = session
            activity.expect(session, duration_s)
            controller.feed.begin(experiment, session.config)
            with session.subscribe(controller.feed.add):
                monitor = Monitor(partial(controller.note_progress, activity), activity.cancel)
                controller.centring = check_centring(session, experiment, settings, monitor)
            if math.isfinite(controller.centring.axis_offset_px):
                controller.axis_offset_px = controller.centring.axis_offset_px

        controller.start(activity, experiment, work)


class ApplyCentring(Command):
    def carry_out(self, controller: Controller, page: str) -> None:
        centring = controller.centring
        if centring is None:
            raise InputError("check the centring first")

        def go(session: Session) -> None:
            if session is not controller.centring_session:
                raise InputError("the sample may have been moved since the check; check the centring again")
            apply_centring(session, centring)

        _move(controller, page, go)
        controller.centring = None


class SetField(Command):
    key: tuple[str, ...]
    text: str

    def carry_out(self, controller: Controller, page: str) -> None:
        controller.editor.set_field(self.key, self.text)


class SetText(Command):
    text: str

    def carry_out(self, controller: Controller, page: str) -> None:
        controller.editor.set_text(self.text)


class SetRegions(Command):
    regions: dict[Name, str | None]
    """None keeps a region as the file writes it, which may be the name of a mask."""

    def carry_out(self, controller: Controller, page: str) -> None:
        written = written_regions(controller.editor.draft.data)
        changed = {name: None for name in written if name not in self.regions} | {
            name: region for name, region in self.regions.items() if region is not None
        }
        controller.editor.set_values(
            {("analysis", "regions", name): region for name, region in changed.items()}
        )


class SetMaterial(Command):
    name: Name
    present: bool

    def carry_out(self, controller: Controller, page: str) -> None:
        key = ("sample", "materials", self.name)
        if not self.present:
            controller.editor.set_values({key: None, ("analysis", "regions", self.name): None})
        elif any(field["key"][:3] == key for field in controller.editor.state()["fields"]):
            raise InputError(f"there is a material called {self.name!r} already")
        else:
            controller.editor.set_values(
                {(*key, "thickness_mm"): 1.0, (*key, "components_g_cm3"): {"H2O": 1.0}}
            )


class Pin(Command):
    settings: PageSettings | None
    modality: str | None = None
    acquisition: Acquisition | None = None
    """The frames of the plan that was tried. A time budget chose them, and fixed settings ignore it."""

    def carry_out(self, controller: Controller, page: str) -> None:
        values: dict[tuple[str, ...], Any] = {("settings",): None}
        if self.settings is not None:
            pinned = self.settings.model_dump() | {"modality": self.modality}
            values |= {("settings", key): value for key, value in pinned.items()}
        experiment = controller.editor.draft.experiment
        if self.acquisition is not None and (
            experiment is None or experiment.acquisition != self.acquisition
        ):
            values |= {("acquisition", key): value for key, value in self.acquisition.model_dump().items()}
        controller.editor.set_values(values)


class OpenFile(Command):
    name: str

    def carry_out(self, controller: Controller, page: str) -> None:
        controller.editor.open(self.name)


class SaveFile(Command):
    name: str
    replace: bool = False

    def carry_out(self, controller: Controller, page: str) -> None:
        controller.editor.save(self.name, replace=self.replace)


class StartProcedure(Command):
    procedure: Literal["run", "scan", "screen", "calibrate"]
    out: str
    strategy: Literal["adaptive", "exhaustive"] = "adaptive"

    def carry_out(self, controller: Controller, page: str) -> None:
        options = {"strategy": self.strategy} if self.procedure == "screen" else {}
        _record(
            controller,
            page,
            self.procedure,
            controller.editor.experiment,
            controller.folder.path(self.out),
            options,
        )


class Resume(Command):
    file: str

    def carry_out(self, controller: Controller, page: str) -> None:
        run = controller.open_run(self.file)
        if run.procedure not in _PROCEDURES or run.experiment is None or run.file.stem != run.procedure:
            raise InputError(f"{self.file}: cannot be resumed from the console")
        _record(
            controller, page, run.procedure, run.experiment, run.file.parent, {**run.options, "resume": True}
        )


class Finish(Command):
    file: str

    def carry_out(self, controller: Controller, page: str) -> None:
        finish(controller.open_run(self.file))


def _record(
    controller: Controller,
    page: str,
    procedure: str,
    experiment: Experiment,
    out: Path,
    options: dict[str, Any],
) -> None:
    """Start a procedure that writes a run file into `out`."""
    file = controller.folder.path(str(out / f"{procedure}.h5"))
    activity = Activity(_NAMES.get(procedure, procedure), page, is_recorded=True)

    def work(session: Session) -> None:
        def confirm(text: str) -> bool:
            if not activity.confirm(text):
                return False
            controller.forget_other_mounting(session)
            controller.latest_file = file
            controller.feed.begin(experiment, session.config)
            if isinstance(text, Briefing):
                activity.expect(session, text.duration_s)
            return True

        _PROCEDURES[procedure](
            experiment,
            out,
            instrument=session,
            confirm=confirm,
            cancel=activity.cancel,
            progress=partial(controller.note_progress, activity),
            on_frame=controller.feed.add,
            **options,
        )
        controller.latest_file = file
        controller.tell(f"The {activity.kind} is complete: {controller.folder.name(file)}.")

    controller.start(activity, experiment, work)


def _move(controller: Controller, page: str, go: Work) -> None:
    """Move the stage: within the live view if one is running, or else as an activity of its own."""
    stops = controller.stage_stops
    activity = Activity("move", page)

    def go_while_live(session: Session) -> None:
        try:
            if controller.stage_stops == stops:
                go(session)
        except (InputError, MotionError) as error:  # the beam is not at fault, so the view goes on
            controller.tell(str(error), is_error=True)

    def go_alone(session: Session) -> None:
        with session.executing(Monitor(cancel=activity.cancel)):
            go(session)

    if isinstance(live := controller.activity, LiveView):
        live.move(go_while_live)
    else:
        controller.start(activity, controller.editor.draft.experiment, go_alone)


COMMANDS: dict[str, type[Command]] = {
    "connect": Connect,
    "answer": Answer,
    "cancel": Cancel,
    "live": StartLive,
    "flats": TakeFlats,
    "average": SetAverage,
    "move": MoveStage,
    "stop-stage": StopStage,
    "check-centring": CheckCentring,
    "apply-centring": ApplyCentring,
    "field": SetField,
    "text": SetText,
    "regions": SetRegions,
    "material": SetMaterial,
    "pin": Pin,
    "open": OpenFile,
    "save": SaveFile,
    "start": StartProcedure,
    "resume": Resume,
    "finish": Finish,
}
"""Only the page that controls may post these."""
