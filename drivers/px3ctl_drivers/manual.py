"""A stage that is a person: the beam goes off, and the operator is asked to move the sample."""

from __future__ import annotations

from px3ctl.errors import Cancelled, InputError
from px3ctl.hal import Check, Context, Options, SampleStage


class ManualStage(SampleStage):
    needs_beam_off = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.read_options(Options)  # there are none
        if context.ask is None:
            raise InputError(
                f"{context.config.origin}: stage.driver: a manual stage needs an operator; "
                "run from a terminal, or pass `ask`"
            )
        self._ask = context.ask
        self._inside: bool | None = None

    def diagnose(self) -> list[Check]:
        return [Check("operator", True, "will be asked to move the sample")]

    def sample_in(self) -> bool | None:
        return self._inside

    def _move(self, into_beam: bool) -> None:
        self._inside = None
        action = "Put the sample into the beam" if into_beam else "Take the sample out of the beam"
        if not self._ask(f"Check that the X-ray lamp is off. {action} and close the cabinet. Done?"):
            raise Cancelled("the operator did not confirm the move")
        self._inside = into_beam
