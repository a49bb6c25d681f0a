"""Bluesky devices for any px3ctl instrument. Needs the `bluesky` extra.

    with px3ctl.connect("sim", experiment) as session:
        session.apply(px3ctl.optimize(experiment).best)
        tomograph = Tomograph(session)
        RE(scan([tomograph], tomograph.high_kev, 35, 41, 7))

The beam is on from the first trigger of a plan to its end, and off while the plan is paused.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from px3ctl.acquisition.monitor import Monitor
from px3ctl.acquisition.session import Session
from px3ctl.config.experiment import Region, check_regions
from px3ctl.config.schema import validate
from px3ctl.errors import Cancelled, InputError, LimitError

__all__ = ["Tomograph"]

_SETTINGS = {"voltage_kv": "kV", "current_ua": "uA", "exposure_s": "s", "low_kev": "keV", "high_kev": "keV"}
_WHOLE = "voltage_kv", "current_ua"


class _Status:
    """Bluesky's Status protocol around a Future."""

    def __init__(self, future: Future[None]) -> None:
        self._future = future

    @property
    def done(self) -> bool:
        return self._future.done()

    @property
    def success(self) -> bool:
        return self.done and self._future.exception() is None

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return self._future.exception(timeout)

    def __repr__(self) -> str:
        return f"<px3ctl status: {(self.exception() or 'done') if self.done else 'running'}>"

    def add_callback(self, callback: Callable[[_Status], None]) -> None:
        self._future.add_done_callback(lambda _: callback(self))


def _readings(values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {key: {"value": value, "timestamp": time.time()} for key, value in values.items()}


def _descriptions(values: dict[str, Any], source: str) -> dict[str, dict[str, Any]]:
    def describe(value: Any) -> dict[str, Any]:
        kind = "array" if np.ndim(value) else "string" if isinstance(value, str) else "number"
        numpy_type = {"dtype_numpy": value.dtype.str} if np.ndim(value) else {}
        return {"source": source, "dtype": kind, "shape": list(np.shape(value)), **numpy_type}

    return {key: describe(value) for key, value in values.items()}


class _Axis:
    """One setting or stage position, to scan or move."""

    def __init__(self, parent: Tomograph, field: str) -> None:
        self.parent, self._field = parent, field
        self.name = f"{parent.name}_{field}"
        self.hints = {"fields": [self.name]}

    @property
    def position(self) -> float:
        return self.parent._position(self._field)

    def check_value(self, value: float) -> None:
        self.parent._move(self._field, value)

    def set(self, value: float) -> _Status:
        return self.parent._submit(lambda: self.parent._move(self._field, value)())

    def read(self) -> dict[str, dict[str, Any]]:
        return _readings({self.name: self.position})

    def describe(self) -> dict[str, dict[str, Any]]:
        description = _descriptions({self.name: 0.0}, self.parent._source)
        description[self.name]["units"] = _SETTINGS.get(
            self._field, "deg" if self._field == "angle_deg" else ""
        )
        return description


class Tomograph:
    """A detector whose `trigger` takes one frame with X-rays on.

    Its axes are `voltage_kv`, `current_ua`, `exposure_s`, `low_kev`, `high_kev`, `angle_deg` and
    `sample_in` (0 or 1). A reading holds their positions, the median count of each bin, the mean in
    each of `regions` ("R0:R1,C0:C1" by name) and, with `images`, the frame itself.
    """

    parent = None

    def __init__(
        self,
        session: Session,
        name: str = "px3",
        *,
        regions: dict[str, str] | None = None,
        images: bool = True,
    ) -> None:
        self.name = name
        self._session, self._images = session, images
        self._source = f"px3ctl:{session.config.name}" + (
            " (simulated)" if session.config.is_simulated else ""
        )
        self._regions = {
            key: validate(Region, text, f"regions.{key}") for key, text in (regions or {}).items()
        }
        check_regions(self._regions, session.config.detector.frame_shape, "regions")
        self._frame = np.zeros(session.config.detector.frame_shape, np.uint16)
        # Devices block, and must not stall the RunEngine. One worker also keeps their calls in order.
        self._worker = ThreadPoolExecutor(1, "px3ctl-bluesky")
        self._cancel = threading.Event()
        self._staged = False
        self.voltage_kv, self.current_ua, self.exposure_s, self.low_kev, self.high_kev = (
            _Axis(self, field) for field in _SETTINGS
        )
        self.angle_deg, self.sample_in = _Axis(self, "angle_deg"), _Axis(self, "sample_in")
        self.hints = {"fields": [key for key, value in self._values().items() if not np.ndim(value)]}

    def stage(self) -> list[Tomograph]:
        self._staged = True
        return [self]

    def unstage(self) -> list[Tomograph]:
        """Switch the beam off. After an abort or a failure, this is the one call that is sure to come."""
        self._staged = False
        self._halt()
        return [self]

    def pause(self) -> None:
        self._halt()

    def resume(self) -> None:
        """The next trigger switches the beam on again."""

    def trigger(self) -> _Status:
        if not self._staged:
            raise InputError(
                f"{self.name} must be staged before it is triggered, or nothing would end the beam"
            )

        def expose() -> None:
            if not self._session.beam_is_on:
                self._session.beam_on()
            self._frame = self._session.acquire(1)[0]

        return self._submit(expose)

    def read(self) -> dict[str, dict[str, Any]]:
        return _readings(self._values() | self._positions())

    def describe(self) -> dict[str, dict[str, Any]]:
        return _descriptions(self._values() | self._positions(), self._source)

    def read_configuration(self) -> dict[str, dict[str, Any]]:
        return _readings(self._configuration())

    def describe_configuration(self) -> dict[str, dict[str, Any]]:
        return _descriptions(self._configuration(), self._source)

    def _configuration(self) -> dict[str, Any]:
        settings = self._session.settings
        return {f"{self.name}_focus": settings.focus, f"{self.name}_count_mode": settings.count_mode}

    def _positions(self) -> dict[str, float]:
        """A plan reads a scanned axis through its parent."""
        return {
            f"{self.name}_{field}": self._position(field) for field in (*_SETTINGS, "angle_deg", "sample_in")
        }

    def _values(self) -> dict[str, Any]:
        values: dict[str, Any] = {f"{self.name}_image": self._frame} if self._images else {}
        for label, image in zip(("low", "high"), self._frame, strict=True):
            values[f"{self.name}_{label}_counts"] = float(np.median(image))
            values |= {
                f"{self.name}_{key}_{label}": float(image[region.index].mean())
                for key, region in self._regions.items()
            }
        return values

    def _position(self, field: str) -> float:
        stage = self._session.instrument.stage
        if field in _SETTINGS:
            return float(getattr(self._session.settings, field))
        found = self._worker.submit(stage.angle_deg if field == "angle_deg" else stage.sample_in).result()
        return float("nan") if found is None else float(found)

    def _move(self, field: str, value: float) -> Callable[[], object]:
        """Check a target, and return the call that goes there."""
        session = self._session
        if field == "angle_deg":
            session.instrument.stage.check_angle(value)
            return lambda: session.rotate(value)
        if field == "sample_in":
            if value not in (0, 1):
                raise LimitError(f"sample_in = {value} must be 0 or 1")
            return lambda: session.move(bool(value))
        change: dict[str, Any] = {
            field: int(value) if field in _WHOLE and float(value).is_integer() else value
        }
        wanted = replace(session.requested, **change)
        session.config.check(wanted)
        return lambda: session.apply(wanted)

    def _submit(self, action: Callable[[], object]) -> _Status:
        def guarded() -> None:
            try:
                with self._session.watched(Monitor(cancel=self._cancel)):
                    action()
            except BaseException as error:
                if isinstance(error, Cancelled) and self._cancel.is_set():
                    return  # halted: the RunEngine repeats or drops the step
                with self._session.guard():
                    raise

        return _Status(self._worker.submit(guarded))

    def _halt(self) -> None:
        self._cancel.set()
        try:
            self._worker.submit(self._session.beam_off).result()
        finally:
            self._cancel.clear()
