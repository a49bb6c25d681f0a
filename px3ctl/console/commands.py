"""The commands that a page can post: the body of each, and what it does. All that changes anything."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from px3ctl.acquisition.operate import Move
from px3ctl.acquisition.session import Session
from px3ctl.api import acquire
from px3ctl.api.acquire import finish
from px3ctl.api.runs import Run
from px3ctl.config.experiment import Acquisition, Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import Name, Number, Section, Whole
from px3ctl.config.settings import Focus, Settings
from px3ctl.console.controller import Activity, Controller, Work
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

Action = Callable[..., None]
"""Takes the controller, the page's id, and the fields of the body."""
COMMANDS: dict[str, tuple[type[Section], Action]] = {}
"""The body and the action of each, by the name in its address. Only the page that controls may post these."""


def _command(name: str) -> Callable[[Action], Action]:
    """Register a command. Its parameters after `page` are the fields of the body, and are validated."""

    def register(action: Action) -> Action:
        _, _, *parameters = inspect.signature(action, eval_str=True).parameters.values()
        fields: dict[str, Any] = {
            field.name: (field.annotation, ... if field.default is field.empty else field.default)
            for field in parameters
        }
        COMMANDS[name] = create_model(name, __base__=Section, **fields), action
        return action

    return register


class PageSettings(Section):
    """Settings, as the page's fields give them."""

    voltage_kv: Whole
    current_ua: Whole
    exposure_s: Number
    low_kev: Number
    high_kev: Number
    focus: Focus
    count_mode: CountMode

    def checked(self, config: InstrumentConfig) -> Settings:
        settings = Settings(**self.model_dump())
        config.check(settings)
        return settings


@_command("connect")
def _connect(controller: Controller, page: str) -> None:
    controller.connect(page)


@_command("answer")
def _answer(controller: Controller, page: str, id: str, yes: bool) -> None:
    activity = controller.activity
    if activity is None:
        raise InputError("that question is no longer open")
    activity.answer(id, is_yes=yes)


@_command("cancel")
def _cancel(controller: Controller, page: str) -> None:
    controller.stop("it was cancelled from the page")


@_command("live")
def _start_live(controller: Controller, page: str, settings: PageSettings, auto_flats: bool) -> None:
    """Start the live view, or change the settings of the one that is running."""
    wanted = settings.checked(controller.config)
    live = controller.activity
    if not isinstance(live, LiveView):
        live = LiveView(controller, page, wanted, auto_flats=auto_flats)
        controller.start(live, live.experiment, live.run)
    elif live.is_confirmed:
        live.change(wanted)
    else:  # its question shows other settings
        raise BusyError("answer the open question first")


@_command("flats")
def _take_flats(controller: Controller, page: str) -> None:
    live = controller.activity
    if not isinstance(live, LiveView):
        raise InputError("start the live view first")
    live.take_flats()


@_command("average")
def _set_average(
    controller: Controller, page: str, frames: Annotated[Whole, Field(ge=1, le=MAX_AVERAGE)]
) -> None:
    controller.feed.averaged = frames


@_command("move")
def _move_stage(
    controller: Controller,
    page: str,
    into_beam: bool | None = None,
    angle_deg: Number | None = None,
    positions_mm: dict[str, Number] = {},  # noqa: B006  (each body gets a copy)
    relative: bool = False,
) -> None:
    move = Move(into_beam=into_beam, angle_deg=angle_deg, positions_mm=positions_mm, relative=relative)
    _move(controller, page, lambda session: move.absolute(session.instrument.stage).carry_out(session))
    if move.positions_mm:
        controller.centring = None


@_command("stop-stage")
def _stop_stage(controller: Controller, page: str) -> None:
    """Stop the motors, and drop the moves that are still waiting."""
    controller.stage_stops += 1
    activity = controller.activity
    if activity is not None and activity.kind == "move":
        activity.end("the motors were stopped")
    controller.stop_stage()


@_command("check-centring")
def _check_centring(controller: Controller, page: str, settings: PageSettings) -> None:
    wanted = settings.checked(controller.config)
    experiment = controller.editor.experiment
    activity = Activity("centring check", page)

    def work(session: Session) -> None:
        duration_s = centring_time_s(session.config, wanted)
        text = briefing("a centring check", experiment, session.config, wanted, duration_s)
        if not activity.confirm(text + "\nThe sample is moved out, in, and through a whole turn."):
            raise Cancelled("not confirmed; nothing was emitted")
        controller.forget_other_mounting(session)
        controller.centring = None
        controller.centring_session = session
        activity.expect(session, duration_s)
        controller.feed.begin(experiment, session.config)
        with session.subscribe(controller.feed.add):
            monitor = Monitor(partial(controller.note_progress, activity), activity.cancel)
            controller.centring = check_centring(session, experiment, wanted, monitor)
        if math.isfinite(controller.centring.axis_offset_px):
            controller.axis_offset_px = controller.centring.axis_offset_px

    controller.start(activity, experiment, work)


@_command("apply-centring")
def _apply_centring(controller: Controller, page: str) -> None:
    centring = controller.centring
    if centring is None:
        raise InputError("check the centring first")

    def go(session: Session) -> None:
        if session is not controller.centring_session:
            raise InputError("the sample may have been moved since the check; check the centring again")
        apply_centring(session, centring)

    _move(controller, page, go)
    controller.centring = None


@_command("field")
def _set_field(controller: Controller, page: str, key: tuple[str, ...], text: str) -> None:
    controller.editor.set_field(key, text)


@_command("text")
def _set_text(controller: Controller, page: str, text: str) -> None:
    controller.editor.set_text(text)


@_command("regions")
def _set_regions(controller: Controller, page: str, regions: dict[Name, str | None]) -> None:
    """None keeps a region as the file writes it, which may be the name of a mask."""
    written = written_regions(controller.editor.draft.data)
    changed = {name: None for name in written if name not in regions} | {
        name: region for name, region in regions.items() if region is not None
    }
    controller.editor.set_values({("analysis", "regions", name): region for name, region in changed.items()})


@_command("material")
def _set_material(controller: Controller, page: str, name: Name, present: bool) -> None:
    key = ("sample", "materials", name)
    if not present:
        controller.editor.set_values({key: None, ("analysis", "regions", name): None})
    elif any(field["key"][:3] == key for field in controller.editor.state()["fields"]):
        raise InputError(f"there is a material called {name!r} already")
    else:
        controller.editor.set_values({(*key, "thickness_mm"): 1.0, (*key, "components_g_cm3"): {"H2O": 1.0}})


@_command("pin")
def _pin(
    controller: Controller,
    page: str,
    settings: PageSettings | None,
    modality: str | None = None,
    acquisition: Acquisition | None = None,
) -> None:
    """`acquisition` has the frames of the plan that was tried: fixed settings ignore its time budget."""
    values: dict[tuple[str, ...], Any] = {("settings",): None}
    if settings is not None:
        pinned = settings.model_dump() | {"modality": modality}
        values |= {("settings", key): value for key, value in pinned.items()}
    experiment = controller.editor.draft.experiment
    if acquisition is not None and (experiment is None or experiment.acquisition != acquisition):
        values |= {("acquisition", key): value for key, value in acquisition.model_dump().items()}
    controller.editor.set_values(values)


@_command("open")
def _open_file(controller: Controller, page: str, name: str) -> None:
    controller.editor.open(name)


@_command("save")
def _save_file(controller: Controller, page: str, name: str, replace: bool = False) -> None:
    controller.editor.save(name, replace=replace)


@_command("start")
def _start_procedure(
    controller: Controller,
    page: str,
    procedure: Literal["run", "scan", "screen", "calibrate"],
    out: str,
    strategy: Literal["adaptive", "exhaustive"] = "adaptive",
) -> None:
    options = {"strategy": strategy} if procedure == "screen" else {}
    _record(controller, page, procedure, controller.editor.experiment, controller.folder.path(out), options)


@_command("resume")
def _resume(controller: Controller, page: str, file: str) -> None:
    run = controller.open_run(file)
    if run.procedure not in _PROCEDURES or run.experiment is None or run.file.stem != run.procedure:
        raise InputError(f"{file}: cannot be resumed from the console")
    _record(controller, page, run.procedure, run.experiment, run.file.parent, {**run.options, "resume": True})


@_command("finish")
def _finish(controller: Controller, page: str, file: str) -> None:
    finish(controller.open_run(file))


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
