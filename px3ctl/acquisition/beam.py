"""The one owner of the beam.

    OFF --request--> HELD --release--> RAMPING --> ON --hold--> HELD

`off` leads from any state to OFF, and a fault from any to TRIPPED. Only `request` leads out of those two.
"""

from __future__ import annotations

import enum
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from px3ctl.errors import BeamError, DeviceError
from px3ctl.hal import SourceSettings, XraySource
from px3ctl.hal.source import Lapsed
from px3ctl.signals import refuse_if_terminated, termination_raises, uninterrupted

log = logging.getLogger(__name__)

GRACE_S = 10.0
"""How long the caller may take between two steps before the beam is ended."""
BEAM_IS_OFF = "X-rays are off."
UNCONFIRMED = "Beam-off was not confirmed. Check the X-ray lamp before opening the cabinet."
_PATIENCE_S = 0.1

Result = TypeVar("Result")


class SwitchedOff(BeamError):
    """Somebody switched the beam off through px3ctl while it was needed."""

    def __init__(self) -> None:
        super().__init__("the beam was switched off")


class State(enum.Enum):
    OFF = "off"
    HELD = "requested, but dark for now"
    RAMPING = "ramping"
    ON = "on"
    TRIPPED = "tripped"


class Beam:
    """`off` may be called from any thread at any time; the rest from one thread at a time."""

    def __init__(self, source: XraySource) -> None:
        self._source = source
        self._clock = source.clock
        self._switching = threading.RLock()
        self._state = State.OFF
        self._fault: DeviceError | None = None
        self._fault_is_reported = True
        self._on_since: float | None = None
        self._time_s = 0.0
        self._presets: SourceSettings | None = None
        self._in_block = False

    @property
    def state(self) -> State:
        return self._state

    @property
    def may_emit(self) -> bool:
        """True from just before X-rays are switched on until the source has confirmed that they are off."""
        return self._on_since is not None

    @property
    def in_block(self) -> bool:
        return self._in_block

    @property
    def time_s(self) -> float:
        on_since = self._on_since
        if on_since is None:
            return self._time_s
        return self._time_s + self._clock.now() - on_since

    def request(self) -> None:
        """Note an explicit request for X-rays. It ends a trip, once that has been reported."""
        with self._switching:
            refuse_if_terminated()
            if self._state is State.TRIPPED and (self._in_block or not self._fault_is_reported):
                raise self._refusal()
            if self._state is not State.ON:
                self._state = State.HELD

    def release(self) -> None:
        """Bring a requested beam on, and wait until it is steady."""
        with self._switching:
            if self._state is State.ON:
                return
            if self._state is not State.HELD:
                raise self._refusal()
            with self._tripping():
                if self.may_emit:
                    self._switch_off()
                self._source.require_ready()
                self._state = State.RAMPING
                self._on_since = self._clock.now()
                self._source.beam_on()
        self._settle()

    def hold(self) -> None:
        """Switch off, but keep the request. A trip that came before is raised, not forgotten."""
        if self._state is not State.ON:
            return
        self.confirm()
        with uninterrupted(), self._switching, self._tripping():
            if self._state is State.ON:
                self._state = State.HELD
            self._switch_off()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Darkness inside the block. A beam that was on returns only if the block ends well."""
        was_on = self._state is State.ON
        self.hold()
        with uninterrupted(), self._switching:
            self._switch_off()  # whoever may have left it on
        try:
            yield
        except BaseException:
            if was_on:
                self.end_quietly()
            raise
        if was_on:
            self.release()

    def off(self) -> None:
        """Switch off, withdraw the request, and have the source confirm it."""
        with uninterrupted():
            if not self._switching.acquire(timeout=_PATIENCE_S):
                # Another thread is switching on. Do not wait for it, but switch off after it too.
                try:
                    self._source.beam_off()
                except DeviceError as error:
                    log.debug("the first attempt at beam-off failed: %s", error)
                self._switching.acquire()
            try:
                if self._state is not State.TRIPPED:
                    self._state = State.OFF
                self._switch_off()
            finally:
                self._switching.release()

    def end_quietly(self, cause: BaseException | None = None) -> None:
        """Switch off without hiding the error that led here."""
        try:
            self._end()
        except DeviceError as error:
            if UNCONFIRMED not in getattr(cause, "__notes__", ()):
                log.error("%s (%s)", UNCONFIRMED, error)
                if cause is not None:
                    cause.add_note(UNCONFIRMED)

    def require(self) -> None:
        """Raise unless the beam is on and steady, as far as is known without asking the source."""
        refuse_if_terminated()
        if self._state is not State.ON:
            raise self._refusal()

    def confirm(self) -> None:
        """Raise unless the source says that the beam is on target, and has been since the last call."""
        self.require()
        with self._tripping():
            self._source.verify_beam()
        self.require()

    def set(self, presets: SourceSettings) -> SourceSettings:
        """Bring the source to these presets, whatever it holds now, and return them as read back."""
        is_on = self._state is State.ON
        with self._tripping() if is_on else nullcontext():
            found = self._source.settings()
            if found == presets == self._presets:
                return found
            if is_on:
                self.confirm()
            self._presets = None
            found = self._source.configure(presets)
            self._presets = found
        if self._state is State.ON:
            self._settle()
        return found

    @contextmanager
    def kept_for(self, seconds: float) -> Iterator[None]:
        """Allow the block this long. After it, however it ends, the caller has GRACE_S."""
        self._promise(seconds)
        try:
            yield
        finally:
            self._promise(0)

    @contextmanager
    def block(self) -> Iterator[None]:
        """A request that ends with the block. One inside another needs the beam on, and leaves it so."""
        if self._in_block:
            self.confirm()
            yield
            return
        with self.guard():
            self.request()
            try:
                self._in_block = True
                yield
            finally:
                self._in_block = False

    @contextmanager
    def guard(self) -> Iterator[None]:
        """The beam is off after the block, on every way out."""
        with termination_raises(self.end_quietly):
            try:
                yield
                self._end()
            except BaseException as error:
                self.end_quietly(error)
                raise

    def run_programme(self, programme: Callable[[], Result]) -> Result:
        """Run a warm-up or a self-test, in which the source emits by itself."""
        with self.told(), self.block():
            self._on_since = self._clock.now()
            return programme()

    @contextmanager
    def told(self) -> Iterator[None]:
        """If an error leaves the block with the beam known to be off, say so in its first note."""
        try:
            yield
        except BaseException as error:
            if not self.may_emit:
                notes = getattr(error, "__notes__", [])
                others = [note for note in notes if note not in (BEAM_IS_OFF, UNCONFIRMED)]
                error.__notes__ = [BEAM_IS_OFF, *others]
            raise

    def _end(self) -> None:
        if self.may_emit:
            self.off()
            return
        with self._switching:
            if self.may_emit:  # another thread has just switched on
                self.off()
            elif self._state is State.HELD:
                self._state = State.OFF

    def _settle(self) -> None:
        with self._tripping():
            self._source.wait_settled()
        with self._switching:
            if self._state is State.RAMPING:
                self._state = State.ON
        self.require()
        self._promise(0)

    def _promise(self, seconds: float) -> None:
        if self._state is State.ON:
            self._source.keep_alive(seconds + GRACE_S)

    def _switch_off(self) -> None:
        self._source.beam_off()
        self._time_s = self.time_s
        self._on_since = None
        fault = self._source.missed_fault()
        if isinstance(fault, Lapsed) and self._state is State.OFF:
            log.warning("%s", fault)
        elif fault is not None and self._state is not State.TRIPPED:
            self._trip(fault, reported=False)

    def _trip(self, fault: DeviceError, *, reported: bool) -> None:
        self._state = State.TRIPPED
        self._fault = fault
        self._fault_is_reported = reported

    @contextmanager
    def _tripping(self) -> Iterator[None]:
        """A fault of the source inside the block latches. Whatever interrupts the block ends the beam."""
        try:
            yield
        except DeviceError as fault:
            if self._state is State.OFF:
                refuse_if_terminated()
                raise SwitchedOff from fault
            self._trip(fault, reported=True)
            self.end_quietly(fault)
            raise
        except BaseException as error:
            self.end_quietly(error)
            raise

    def _refusal(self) -> BeamError:
        if self._state is State.TRIPPED:
            self._fault_is_reported = True
            return BeamError(f"{self._fault}; the beam stays off until it is requested anew")
        if self._in_block:
            return SwitchedOff()
        return BeamError("the beam is off; do this inside `with session.beam():`")
