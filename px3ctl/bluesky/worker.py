"""Device calls block, and must not stall the RunEngine. One thread makes them, in order."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Any

from px3ctl.acquisition.beam import State
from px3ctl.acquisition.executor import Executor
from px3ctl.acquisition.session import Session
from px3ctl.config.settings import Settings
from px3ctl.errors import BeamError, Cancelled, LimitError
from px3ctl.monitor import Monitor

_GATHER_S = 0.02
_PARTNER_S = 1.0
"""How long settings that are invalid by themselves wait for another axis to make them valid."""
_STOP_AGAIN_S = 0.1
_STOP_ATTEMPTS = 50


class Status:
    """Bluesky's Status protocol around a Future."""

    def __init__(self) -> None:
        self._future: Future[None] = Future()
        self._is_abandoned = False

    @property
    def done(self) -> bool:
        return self._future.done()

    @property
    def success(self) -> bool:
        return self.done and self._future.exception() is None

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return self._future.exception(timeout)

    def add_callback(self, callback: Callable[[Status], None]) -> None:
        def tell(_: Future[None]) -> None:
            if not self._is_abandoned:
                callback(self)

        self._future.add_done_callback(tell)

    def finish(self, error: BaseException | None) -> None:
        if error is None:
            self._future.set_result(None)
        else:
            self._future.set_exception(error)

    def abandon(self, error: BaseException) -> None:
        """Fail without telling the RunEngine, which has left the step and would call its abort a failure."""
        self._is_abandoned = True
        self._future.set_exception(error)

    def __repr__(self) -> str:
        return f"<px3ctl status: {(self.exception() or 'done') if self.done else 'running'}>"


@dataclass(eq=False)
class _Order:
    action: Callable[[Executor], object]
    status: Status
    is_exposure: bool
    halted: threading.Event = field(default_factory=threading.Event)
    ended: Future[None] = field(default_factory=Future)


@dataclass
class _Change:
    """The settings of axes that move together."""

    targets: dict[str, Any] = field(default_factory=dict)
    status: Status = field(default_factory=Status)


class Worker:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._thread = ThreadPoolExecutor(1, "px3ctl-bluesky")
        self._lock = threading.RLock()
        self._orders: list[_Order] = []
        self._interrupted: list[_Order] = []
        self._open_change: _Change | None = None

    def move(self, action: Callable[[Executor], object]) -> Status:
        return self._submit(_Order(action, Status(), is_exposure=False))

    def expose(self, action: Callable[[Executor], object]) -> Status:
        """Switch the beam on, and then act."""
        return self._submit(_Order(action, Status(), is_exposure=True))

    def set(self, name: str, value: float) -> Status:
        """Bluesky sets the axes of one move one after another, so they are gathered and applied as one."""
        with self._lock:
            if self._open_change is None:
                self._open_change = _Change()
                self._thread.submit(self._apply, self._open_change)
            self._open_change.targets[name] = value
            return self._open_change.status

    def end_beam(self) -> None:
        """Switch off now. An exposure that this interrupts stays pending, until `retake` or `abandon`."""
        with self._lock:
            self._interrupted += self._take_orders(exposures=True)
        self._session.beam_off()

    def stop_stage(self, *, success: bool) -> None:
        """Stop now. As with any Bluesky motor, `success` says whether the move counts as done."""
        with self._lock:
            orders = self._take_orders(exposures=False)
        for order in orders:
            # Again and again, since the worker may have been just about to start the motor.
            for _ in range(_STOP_ATTEMPTS):
                if not order.ended.running():
                    break
                self._session.instrument.stage.stop()
                wait([order.ended], _STOP_AGAIN_S)
            order.status.finish(None if success else Cancelled("the move was stopped"))

    def retake(self) -> None:
        with self._lock:
            while self._interrupted:
                order = self._interrupted.pop(0)
                self._submit(_Order(order.action, order.status, is_exposure=True))

    def abandon(self) -> None:
        with self._lock:
            while self._interrupted:
                self._interrupted.pop().status.abandon(Cancelled("the trigger was interrupted"))

    def _take_orders(self, *, exposures: bool) -> list[_Order]:
        taken = [order for order in self._orders if order.is_exposure == exposures]
        for order in taken:
            order.halted.set()
            self._orders.remove(order)
        return taken

    def _submit(self, order: _Order) -> Status:
        with self._lock:
            self._open_change = None  # a later setting must not overtake this order
            self._orders.append(order)
            self._thread.submit(self._carry_out, order)
        return order.status

    def _carry_out(self, order: _Order) -> None:
        failure = None
        with self._session.executing(Monitor(cancel=order.halted)) as executor:
            order.ended.set_running_or_notify_cancel()
            beam = executor.controls.beam
            try:
                if order.is_exposure:
                    with self._lock:  # or the request could come just after a beam-off
                        executor.controls.monitor.check()
                        beam.request()
                    beam.release()
                    beam.confirm()
                order.action(executor)
            except BaseException as error:
                failure = error
                if not order.halted.is_set():
                    beam.end_quietly(error)
            order.ended.set_result(None)
            self._report(order, failure, is_trip=beam.state is State.TRIPPED)

    def _report(self, order: _Order, failure: BaseException | None, *, is_trip: bool) -> None:
        with self._lock:
            if order in self._orders:
                self._orders.remove(order)
            elif is_trip and failure is not None and order.is_exposure and not order.status.done:
                # A retake would bring the beam back after a fault that nobody has been told of.
                for waiting in (self._interrupted, self._orders):
                    for other in [other for other in waiting if other.status is order.status]:
                        other.halted.set()
                        waiting.remove(other)
            else:
                return
            order.status.finish(failure)

    def _apply(self, change: _Change) -> None:
        with self._session.executing(Monitor()) as executor:
            controls = executor.controls
            try:
                wanted = self._gathered(change, controls.requested)
                try:
                    controls.apply(wanted)
                except BeamError:
                    if controls.beam.state is not State.OFF:
                        raise
                    controls.apply(wanted)  # a pause ended the beam during its ramp
            except BaseException as error:
                controls.beam.end_quietly(error)
                change.status.finish(error)
            else:
                change.status.finish(None)

    def _gathered(self, change: _Change, now: Settings) -> Settings:
        deadline = time.monotonic() + _PARTNER_S
        while True:
            time.sleep(_GATHER_S)
            with self._lock:
                wanted = replace(now, **change.targets)
                is_open = self._open_change is change
                if is_open and time.monotonic() < deadline and not self._is_valid(wanted):
                    continue
                if is_open:
                    self._open_change = None
                return wanted

    def _is_valid(self, settings: Settings) -> bool:
        try:
            self._session.config.check(settings)
        except LimitError:
            return False
        return True
