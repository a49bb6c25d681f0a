"""The X-ray source."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from px3ctl.config.settings import SourceSettings
from px3ctl.errors import BeamError, DeviceError
from px3ctl.hal.device import Check, Context, Device, polls
from px3ctl.signals import refuse_if_terminated

_POLL_S = 0.025


class SourceState(enum.Enum):
    NEEDS_WARM_UP = "needs warm-up"
    WARMING_UP = "warming up"
    READY = "ready"
    EMITTING = "emitting"
    OVERLOAD = "overload"
    BLOCKED = "cannot emit"
    SELF_TEST = "self-test"

    @property
    def emits(self) -> bool:
        return self in (SourceState.EMITTING, SourceState.WARMING_UP, SourceState.SELF_TEST)


@dataclass(frozen=True)
class SourceStatus:
    state: SourceState
    voltage_kv: float
    current_ua: float
    """Voltage and current are what the tube puts out now, not the presets."""
    detail: str = ""
    """Why the source is in this state, and what to do about it."""

    def __str__(self) -> str:
        return f"{self.state.value}: {self.detail}" if self.detail else self.state.value


class Lapsed(BeamError):
    """The beam was ended because the procedure did not come back in time. The source is not at fault."""


class SelfTestFailed(DeviceError):
    """The self-test ran to its end and found a fault."""

    def __init__(self, verdict: list[Check]) -> None:
        failures = [f"{check.name} {check.detail}" for check in verdict if not check.ok]
        super().__init__(f"the source failed its self-test: {', '.join(failures)}; do not use it")
        self.verdict = verdict


class XraySource(Device, ABC):
    """Public methods validate, then call the small hooks that a driver implements.

    `_switch_off` and `status` may be called from another thread at any time.
    """

    role = "source"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.spec = context.config.source
        self._target: SourceSettings | None = None

    @abstractmethod
    def status(self) -> SourceStatus:
        """A fresh reading."""

    @abstractmethod
    def settings(self) -> SourceSettings:
        """The presets, read back from the device."""

    @abstractmethod
    def _apply(self, settings: SourceSettings) -> None:
        """Set focus, voltage and current so that no intermediate state exceeds the power limit."""

    @abstractmethod
    def _switch_on(self) -> None: ...

    @abstractmethod
    def _switch_off(self) -> None: ...

    def keep_alive(self, seconds: float) -> None:
        """Promise to call again within `seconds`. Past that, a source with an auto-stop lets it act."""

    def readings(self) -> dict[str, object]:
        status, presets = self.status(), self.settings()
        return {
            "state": status.state.value,
            "detail": status.detail,
            "emitting": status.state.emits,
            "voltage_kv": status.voltage_kv,
            "current_ua": status.current_ua,
            "preset_kv": presets.voltage_kv,
            "preset_ua": presets.current_ua,
            "focus": presets.focus,
        }

    def configure(self, settings: SourceSettings) -> SourceSettings:
        """Apply settings, with the beam on or off, and return them as read back."""
        self.spec.check(settings)
        self._target = None  # presets that are half set must not be used
        self._apply(settings)
        actual = self.settings()
        if actual != settings:
            raise DeviceError(f"the source was set to {settings} but reads back {actual}")
        self._target = actual
        return actual

    def require_ready(self) -> None:
        status = self.status()
        if status.state is not SourceState.READY:
            raise BeamError(f"the source is not ready to emit ({status})")

    def beam_on(self) -> None:
        """Start emitting. Never warms up, and never uses presets that it did not set itself."""
        refuse_if_terminated()
        if self._target is None:
            raise BeamError("set the voltage and current before switching the beam on")
        if self.status().state is SourceState.EMITTING:
            return
        self.require_ready()
        self.keep_alive(self.spec.settle_timeout_s)
        self._switch_on()

    def beam_off(self) -> None:
        """Stop any emission, whatever the state, and confirm it."""
        try:
            self._switch_off()
        finally:
            self.keep_alive(0)
        status = self.status()
        if status.state.emits:
            raise BeamError(f"THE SOURCE IS STILL EMITTING ({status}); switch it off at the unit")

    def connect_and_stop(self) -> None:
        """Connect only to stop any emission, as early as the line allows, and confirm it."""
        self.connect()
        self.beam_off()

    def missed_fault(self) -> DeviceError | None:
        """After `beam_off`, and once: a fault that had ended the beam and that nobody was told of."""
        return None

    def wait_settled(self) -> SourceStatus:
        """Wait until the output has reached the presets."""
        deadline = self.clock.now() + self.spec.settle_timeout_s
        self.keep_alive(self.spec.settle_timeout_s)
        for _ in polls(self.spec.settle_timeout_s, _POLL_S, self.clock):
            if self._on_target(status := self._emitting_status()):
                break
        else:
            raise BeamError(
                f"the source did not settle in {self.spec.settle_timeout_s:g} s: it puts out "
                f"{status.voltage_kv:g} kV and {status.current_ua:g} µA"
            )
        # A ramp enters the tolerance before it ends: wait until the output stands still.
        changed, steady_s = self.clock.now(), self.spec.settle_s
        while not self._at_presets(status) and self.clock.now() < min(changed + steady_s, deadline):
            self.clock.sleep(_POLL_S)
            previous, status = status, self._emitting_status()
            if status != previous:
                changed = self.clock.now()
        return status

    def verify_beam(self) -> SourceStatus:
        """Raise unless the beam is on and on target. A driver that polls adds what it saw meanwhile."""
        status = self._emitting_status()
        if not self._on_target(status):
            raise self._strayed(status)
        return status

    def warm_up(self, progress: Callable[[float], None]) -> None:
        """Run the warm-up to its end, reporting the share done. EMITS X-RAYS."""
        raise DeviceError("this source has no warm-up")

    def self_test(self, progress: Callable[[float], None]) -> list[Check] | None:
        """Run the self-test to its end, reporting the share done, and return its verdict. EMITS X-RAYS."""
        raise DeviceError("this source has no self-test")

    def reset_overload(self) -> None:
        raise DeviceError("this source has no overload reset")

    def _emitting_status(self) -> SourceStatus:
        status = self.status()
        if status.state is not SourceState.EMITTING:
            raise self._went_off(status)
        return status

    @staticmethod
    def _went_off(status: SourceStatus) -> BeamError:
        return BeamError(f"the beam went off ({status})")

    @staticmethod
    def _strayed(status: SourceStatus) -> BeamError:
        return BeamError(f"the source's output strayed to {status.voltage_kv:g} kV, {status.current_ua:g} µA")

    def _at_presets(self, status: SourceStatus) -> bool:
        target = self._target
        return target is not None and (status.voltage_kv, status.current_ua) == (
            target.voltage_kv,
            target.current_ua,
        )

    def _on_target(self, status: SourceStatus) -> bool:
        # Readbacks are whole numbers, so one unit either way is rounding.
        target = self._target
        return (
            target is not None
            and abs(status.voltage_kv - target.voltage_kv) <= 1
            and abs(status.current_ua - target.current_ua) <= max(1, 0.01 * target.current_ua)
        )
