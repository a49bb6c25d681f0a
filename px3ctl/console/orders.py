"""Everything that changes something: the bodies that a page can post, and what each does."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field

from px3ctl.acquisition.operate import Move
from px3ctl.api.acquire import finish
from px3ctl.config.experiment import Acquisition
from px3ctl.config.schema import Name, Number, Section, Whole
from px3ctl.config.settings import Focus, Settings
from px3ctl.console import form
from px3ctl.console.desk import Desk
from px3ctl.console.feed import MAX_AVERAGE
from px3ctl.errors import InputError
from px3ctl.pixirad import CountMode


class Order(Section):
    def obey(self, desk: Desk, page: str) -> None:
        raise NotImplementedError


class Chosen(Section):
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


class Connect(Order):
    def obey(self, desk: Desk, page: str) -> None:
        desk.connect(page)


class Answer(Order):
    id: str
    yes: bool

    def obey(self, desk: Desk, page: str) -> None:
        activity = desk.station.activity
        if activity is None:
            raise InputError("that question is no longer open")
        activity.answer(self.id, is_yes=self.yes)


class Cancel(Order):
    def obey(self, desk: Desk, page: str) -> None:
        desk.station.stop("it was cancelled from the page")


class StartLive(Order):
    settings: Chosen
    auto_flats: bool

    def obey(self, desk: Desk, page: str) -> None:
        desk.start_live(page, self.settings.settings, auto_flats=self.auto_flats)


class TakeFlats(Order):
    def obey(self, desk: Desk, page: str) -> None:
        desk.take_flats()


class SetAverage(Order):
    frames: Annotated[Whole, Field(ge=1, le=MAX_AVERAGE)]

    def obey(self, desk: Desk, page: str) -> None:
        desk.feed.averaged = self.frames


class MoveStage(Order):
    into_beam: bool | None = None
    angle_deg: Number | None = None
    positions_mm: dict[str, Number] = {}
    relative: bool = False

    def obey(self, desk: Desk, page: str) -> None:
        desk.move(page, Move(**self.model_dump()))


class StopStage(Order):
    def obey(self, desk: Desk, page: str) -> None:
        desk.stop_stage()


class CheckCentring(Order):
    settings: Chosen

    def obey(self, desk: Desk, page: str) -> None:
        desk.check_centring(page, self.settings.settings)


class ApplyCentring(Order):
    def obey(self, desk: Desk, page: str) -> None:
        desk.apply_centring(page)


class SetField(Order):
    key: tuple[str, ...]
    text: str

    def obey(self, desk: Desk, page: str) -> None:
        desk.editor.set_field(self.key, self.text)


class SetText(Order):
    text: str

    def obey(self, desk: Desk, page: str) -> None:
        desk.editor.set_text(self.text)


class SetRegions(Order):
    regions: dict[Name, str | None]
    """None keeps a region as the file writes it, which may be the name of a mask."""

    def obey(self, desk: Desk, page: str) -> None:
        written = form.written_regions(desk.editor.draft.data)
        changed = {name: None for name in written if name not in self.regions} | {
            name: region for name, region in self.regions.items() if region is not None
        }
        desk.editor.set_values({("analysis", "regions", name): region for name, region in changed.items()})


class SetMaterial(Order):
    name: Name
    present: bool

    def obey(self, desk: Desk, page: str) -> None:
        key = ("sample", "materials", self.name)
        if not self.present:
            desk.editor.set_values({key: None, ("analysis", "regions", self.name): None})
        elif any(field["key"][:3] == key for field in desk.editor.state()["fields"]):
            raise InputError(f"there is a material called {self.name!r} already")
        else:
            desk.editor.set_values({(*key, "thickness_mm"): 1.0, (*key, "components_g_cm3"): {"H2O": 1.0}})


class Pin(Order):
    settings: Chosen | None
    modality: str | None = None
    acquisition: Acquisition | None = None
    """The frames of the plan that was tried. A time budget chose them, and fixed settings ignore it."""

    def obey(self, desk: Desk, page: str) -> None:
        values: dict[tuple[str, ...], Any] = {("settings",): None}
        if self.settings is not None:
            pinned = self.settings.model_dump() | {"modality": self.modality}
            values |= {("settings", key): value for key, value in pinned.items()}
        experiment = desk.editor.draft.experiment
        if self.acquisition is not None and (
            experiment is None or experiment.acquisition != self.acquisition
        ):
            values |= {("acquisition", key): value for key, value in self.acquisition.model_dump().items()}
        desk.editor.set_values(values)


class OpenFile(Order):
    name: str

    def obey(self, desk: Desk, page: str) -> None:
        desk.editor.open(self.name)


class SaveFile(Order):
    name: str
    replace: bool = False

    def obey(self, desk: Desk, page: str) -> None:
        desk.editor.save(self.name, replace=self.replace)


class StartProcedure(Order):
    procedure: Literal["run", "scan", "screen", "calibrate"]
    out: str
    strategy: Literal["adaptive", "exhaustive"] = "adaptive"

    def obey(self, desk: Desk, page: str) -> None:
        options = {"strategy": self.strategy} if self.procedure == "screen" else {}
        desk.start_procedure(page, self.procedure, self.out, options)


class Resume(Order):
    file: str

    def obey(self, desk: Desk, page: str) -> None:
        desk.resume(page, self.file)


class Finish(Order):
    file: str

    def obey(self, desk: Desk, page: str) -> None:
        finish(desk.open_run(self.file))


ORDERS: dict[str, type[Order]] = {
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
