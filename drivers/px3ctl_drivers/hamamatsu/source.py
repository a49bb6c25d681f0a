"""The source as the procedures see it, and the keep-alive that holds its beam on."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

from pydantic import Field

from px3ctl.config.schema import Count, Positive
from px3ctl.config.settings import FOCI
from px3ctl.errors import BeamError, CommunicationError, DeviceError
from px3ctl.hal import Check, Context, Options, SourceSettings, SourceState, SourceStatus, XraySource
from px3ctl.hal.source import Lapsed, SelfTestFailed
from px3ctl.signals import refuse_if_terminated
from px3ctl_drivers.hamamatsu.link import (
    ADVICE,
    INTERLOCK_OPEN,
    NOT_ALLOWED,
    PREHEATING,
    STATES,
    BadLine,
    Link,
    Refusal,
    hardware_error,
    self_test_verdict,
)

log = logging.getLogger(__name__)

_LOOK_S = 0.1
_LINE_WAIT_S = 0.05  # longer than a healthy exchange
_STATUS_LAG_S = 2.0  # how long the status may trail a command
_PROGRAMME_GRACE_S = 10.0
_WARM_UP_S = {1: 900.0, 2: 2400.0, 3: 7200.0}  # by pattern
_WARM_UP_STEPS = 6
_SELF_TEST_S = 90.0


class KeepAlive:
    """Feeds the tube's auto-stop for as long as the procedure has promised progress.

    It calls `look` until that returns False or it is stopped, and `expire` if the promise runs out.
    Promises are in real seconds, like the auto-stop, however fast a simulation runs.
    """

    def __init__(
        self, lock: threading.RLock, period_s: float, look: Callable[[], bool], expire: Callable[[], None]
    ) -> None:
        self._lock, self._period_s, self._look, self._expire = lock, period_s, look, expire
        self._until = 0.0
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def promise(self, seconds: float) -> None:
        self._until = time.monotonic() + seconds

    def start(self) -> None:
        self.stop()
        self._stopped = threading.Event()
        # A daemon, so that it cannot hold the beam on for a program that has ended.
        self._thread = threading.Thread(
            target=self._run, args=(self._stopped,), name="px3ctl-keep-alive", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()

    def join(self) -> None:
        self.stop()
        if self._thread is not None and self._thread.is_alive():
            self._thread.join()

    def _run(self, stopped: threading.Event) -> None:
        while not stopped.wait(self._period_s):
            with self._lock:
                if stopped.is_set():
                    return
                if time.monotonic() > self._until:
                    self._expire()
                    return
                if not self._look():
                    return


class HamamatsuOptions(Options):
    port: Annotated[str, Field(min_length=1)]
    baud: Count = 38400
    model: Annotated[str, Field(min_length=1)] = "L12161-07"
    auto_stop_s: Annotated[Count, Field(le=10)] = 3
    timeout_s: Annotated[Positive, Field(le=10)] = 1.0


class HamamatsuSource(XraySource):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options = options = self.read_options(HamamatsuOptions)
        self._link = Link(options.port, options.baud, options.timeout_s)
        self._keep_alive = KeepAlive(self._link.lock, _LOOK_S, self._look, self._expire)
        self._model = ""
        self._started: SourceState | None = None  # the emission that this driver has asked for
        self._steady = False
        self._seen: DeviceError | None = None  # what the keep-alive saw and nobody has been told yet

    def connect(self) -> None:
        self._link.open()
        self._model = " ".join(self._link.ask("TYP"))

    def connect_and_stop(self) -> None:
        try:
            self._link.open(urgent="XOF")
        except BadLine as error:
            raise CommunicationError(f"`XOF` was sent, but is not confirmed: {error}") from None
        self.beam_off()

    def missed_fault(self) -> DeviceError | None:
        with self._link.lock:
            seen = self._seen
            self._seen = None
        return seen

    def close(self) -> None:
        try:
            if self._started is not None and self._link.is_open:
                self._switch_off_or_warn()
        finally:
            self._keep_alive.join()
            self._link.close()

    def status(self) -> SourceStatus:
        with self._link.lock:
            code, voltage_kv, current_ua, *_ = self._link.numbers("SAR")
            state = STATES[code]
            detail = ADVICE.get(state, "")
            if state is SourceState.BLOCKED:
                error, interlock, preheating, _ = self._link.numbers("SNR")
                causes = (
                    (error, hardware_error(error)),
                    (interlock, INTERLOCK_OPEN),
                    (preheating, PREHEATING),
                )
                detail = (
                    "; ".join(text for present, text in causes if present) or "no reason given; try again"
                )
            elif state is SourceState.READY and self._started is SourceState.EMITTING:
                detail = "the auto-stop acted, the interlock opened briefly, or someone switched it off"
            return SourceStatus(state, voltage_kv, current_ua, detail)

    def settings(self) -> SourceSettings:
        voltage_kv, current_ua = self._link.numbers("SVI")
        return SourceSettings(voltage_kv, current_ua, FOCI[self._link.numbers("SCF")[0]])

    def keep_alive(self, seconds: float) -> None:
        self._keep_alive.promise(seconds)

    def configure(self, settings: SourceSettings) -> SourceSettings:
        with self._link.lock:  # the keep-alive must not judge the output by half-changed presets
            return super().configure(settings)

    def require_ready(self) -> None:
        self._require_model()
        super().require_ready()

    def wait_settled(self) -> SourceStatus:
        status = super().wait_settled()
        self._steady = True
        return status

    def diagnose(self) -> list[Check]:
        status = self.status()
        error, interlock, preheating, _ = self._link.numbers("SNR")
        cold, low = self._link.numbers("SWE")[0] != 0, self._link.numbers("SBT")[0] != 0
        advice = ADVICE[SourceState.NEEDS_WARM_UP]
        checks = [
            self._check_model(),
            Check("hardware", not error, f"error {error}" if error else "no error", hardware_error(error)),
            Check("interlock", not interlock, "open" if interlock else "closed", "close the cabinet"),
            Check("preheating", not preheating, "running" if preheating else "done", "wait about a minute"),
            Check("warm-up", not cold, "not done" if cold else "done", advice),
            Check("battery", not low, "low" if low else "good", "replace the source's button battery"),
        ]
        if status.state not in (SourceState.BLOCKED, SourceState.NEEDS_WARM_UP):  # explained above
            remedy = status.detail or "run `px3ctl beam-off`"
            checks.append(Check("status", status.state is SourceState.READY, status.state.value, remedy))
        return checks

    def readings(self) -> dict[str, object]:
        powered, emitting = (self._link.numbers(query)[0] for query in ("STM", "SXT"))
        return {**super().readings(), "model": self._model, "powered_h": powered, "emitting_h": emitting}

    def warm_up(self, progress: Callable[[float], None]) -> None:
        self._require_model()
        if self.status().state is not SourceState.NEEDS_WARM_UP:
            self.require_ready()

        def share(elapsed_s: float) -> float:
            pattern, step = self._link.numbers("SWS")
            by_time = elapsed_s / _WARM_UP_S.get(pattern, _WARM_UP_S[3])
            return min(max(by_time, step / _WARM_UP_STEPS), (step + 1) / _WARM_UP_STEPS)

        self._run_programme("WUP", SourceState.WARMING_UP, 2 * _WARM_UP_S[3], share, progress)
        if self._link.numbers("SWE") != [0]:
            raise BeamError("the warm-up ended early; run it again")
        progress(1.0)

    def self_test(self, progress: Callable[[float], None]) -> list[Check]:
        self.require_ready()
        self._run_programme(
            "TSF", SourceState.SELF_TEST, 4 * _SELF_TEST_S, lambda s: s / _SELF_TEST_S, progress
        )
        if self._link.numbers("ZTE") != [1]:
            raise BeamError("the self-test ended early; run it again")
        verdict = self_test_verdict(self._link.ask("ZTR"))
        if not all(check.ok for check in verdict):
            raise SelfTestFailed(verdict)
        progress(1.0)
        return verdict

    def reset_overload(self) -> None:
        if (status := self.status()).state is not SourceState.OVERLOAD:
            raise BeamError(f"there is no overload to reset ({status})")
        with suppress(CommunicationError):  # the status tells whether it arrived
            self._link.ask("RST", repeat=False)
        if self._await(lambda state: state is not SourceState.OVERLOAD).state is SourceState.OVERLOAD:
            raise BeamError("the overload did not clear; switch the source's power off and on")

    def _apply(self, settings: SourceSettings) -> None:
        self._require_model()
        self._steady = False
        now, power_w = self.settings(), self.spec.power_w
        steps = []  # each with whether it brings the tube nearer its power limit; those go last
        if settings.voltage_kv != now.voltage_kv:
            steps.append((settings.voltage_kv > now.voltage_kv, f"HIV {settings.voltage_kv:.0f}"))
        if settings.current_ua != now.current_ua:
            steps.append((settings.current_ua > now.current_ua, f"CUR {settings.current_ua:.0f}"))
        if settings.focus != now.focus:
            steps.append((power_w[settings.focus] < power_w[now.focus], f"CFS {FOCI.index(settings.focus)}"))
        for _, command in sorted(steps, key=lambda step: step[0]):
            self._link.ask(command)

    def _switch_on(self) -> None:
        if (presets := self.settings()) != self._target:
            raise BeamError(f"the presets have changed to {presets}; was the source switched off and on?")
        self._start("XON", SourceState.EMITTING)

    def _switch_off(self) -> None:
        self._keep_alive.stop()
        if self._link.lock.acquire(timeout=_LINE_WAIT_S):
            self._link.lock.release()
        else:  # another thread is waiting out a bad reply
            self._link.blurt("XOF")
        with self._link.lock:
            was_on = self._started is SourceState.EMITTING
            self._started = None
            self._steady = False
            try:
                self._link.send_first("XOF")
            except Refusal as refusal:
                if refusal.code != NOT_ALLOWED:  # as it may be when nothing is on
                    raise
            status = self._await(lambda state: not state.emits)
            if was_on and status.state in (SourceState.BLOCKED, SourceState.OVERLOAD):
                self._seen = self._seen or self._went_off(status)  # since the keep-alive last looked

    def _switch_off_or_warn(self) -> None:
        try:
            self._switch_off()
        except DeviceError as error:
            log.warning("beam-off was not confirmed (%s); it is left to the tube's auto-stop", error)

    def _start(self, command: str, state: SourceState) -> None:
        """Send a command that emits, once, with the auto-stop armed."""
        self._link.ask(f"AST {self._options.auto_stop_s}")  # another program may have disabled it
        refuse_if_terminated()
        self._started = state
        self._seen = None
        self._steady = False
        try:
            try:
                self._link.ask(command, repeat=False)
            except Refusal as refusal:
                self._started = None
                raise BeamError(f"{refusal} ({self.status()})") from None
            except CommunicationError as doubt:
                if self._await(lambda found: found is not SourceState.READY).state is not state:
                    raise BeamError(f"{doubt}; `{command}` had no effect and is never repeated") from None
            else:
                self._await(lambda found: found not in (SourceState.READY, SourceState.NEEDS_WARM_UP))
            self._keep_alive.start()
        except BaseException:
            self._switch_off_or_warn()
            raise

    def _run_programme(
        self,
        command: str,
        state: SourceState,
        limit_s: float,
        share: Callable[[float], float],
        progress: Callable[[float], None],
    ) -> None:
        self.keep_alive(_PROGRAMME_GRACE_S)
        self._start(command, state)
        try:
            start = self.clock.now()
            while True:
                elapsed_s = self.clock.now() - start
                self._raise_seen()
                if (status := self.status()).state is not state:
                    break
                if elapsed_s > limit_s:
                    raise BeamError(f"the source is still in `{state.value}` after {limit_s / 60:g} min")
                progress(min(share(elapsed_s), 0.99))
                self.keep_alive(_PROGRAMME_GRACE_S)
                self.clock.sleep(1.0)
            if status.state is not SourceState.READY:
                raise BeamError(f"`{state.value}` was cut short ({status})")
        finally:
            self._switch_off_or_warn()

    def _await(self, reached: Callable[[SourceState], bool]) -> SourceStatus:
        deadline = time.monotonic() + _STATUS_LAG_S
        while not reached((status := self.status()).state) and time.monotonic() < deadline:
            self.clock.sleep(0.05)
        return status

    def _emitting_status(self) -> SourceStatus:
        with self._link.lock:
            self._raise_seen()
            return super()._emitting_status()

    def _raise_seen(self) -> None:
        if (seen := self.missed_fault()) is not None:
            raise seen

    def _look(self) -> bool:
        """One poll of the keep-alive. It keeps the first fault, which may be gone by the end of the frame."""
        try:
            status = self.status()
        except DeviceError as error:
            self._give_up(error)
            return False
        if self._started is SourceState.EMITTING and self._seen is None:
            if status.state is not SourceState.EMITTING:
                self._seen = self._went_off(status)
            elif self._steady and not self._on_target(status):
                self._seen = self._strayed(status)
        return status.state.emits

    def _expire(self) -> None:
        self._give_up(Lapsed("the beam was stopped because the procedure made no progress"))

    def _give_up(self, cause: DeviceError) -> None:
        self._seen = self._seen or cause
        with suppress(DeviceError):  # should this fail, the silence that follows trips the auto-stop
            self._link.send_first("XOF")

    def _check_model(self) -> Check:
        expected = self._options.model
        remedy = f"expected {expected}; check source.options.port, or set source.options.model and the limits"
        return Check("model", expected in self._model, self._model, remedy)

    def _require_model(self) -> None:
        # Not part of connecting: `beam-off` must work on whatever tube is there.
        if not (check := self._check_model()).ok:
            raise DeviceError(f"the source calls itself {check.detail!r}: {check.remedy}")
