"""A connected instrument, as scripts use it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from numpy.typing import NDArray

from px3ctl.acquisition.controls import Controls
from px3ctl.acquisition.executor import Executor, Sink
from px3ctl.acquisition.steps import Shot
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.hal import Instrument
from px3ctl.monitor import Monitor

_MAX_STACK_BYTES = 3 * 2**30


def check_stack(count: int, config: InstrumentConfig) -> None:
    """Refuse more frames than an array should hold."""
    if 2 * count * math.prod(config.detector.frame_shape) > _MAX_STACK_BYTES:
        raise InputError(f"{count} frames exceed the limit of 3 GiB in memory; use stream()")


class Session:
    """What `px3ctl.connect` yields. X-rays are on only inside `with session.beam():`.

    Its methods take turns if several threads call them, except `beam_off` and `stop`, which never wait.
    Any of them may raise a `DeviceError`, or `Cancelled` once the cancel event is set.
    """

    def __init__(self, instrument: Instrument, monitor: Monitor | None = None) -> None:
        self.instrument = instrument
        self.config = instrument.context.config
        self._controls = Controls(instrument, monitor or Monitor())
        self._executor = Executor(self._controls)
        self._beam = self._controls.beam
        self._turn = threading.RLock()

    @property
    def settings(self) -> Settings:
        """The settings in force, as read back."""
        return self._controls.settings

    @property
    def requested(self) -> Settings:
        """The settings last applied, as they were asked for."""
        return self._controls.requested

    @property
    def beam_is_on(self) -> bool:
        """True from switching on until the source has confirmed that X-rays are off."""
        return self._beam.may_emit

    @property
    def beam_is_requested(self) -> bool:
        """Also true inside a beam block whose beam has been switched off."""
        return self._beam.may_emit or self._beam.in_block

    @property
    def elapsed_s(self) -> float:
        """Time since connecting, on the instrument's clock, which is virtual in a dry run."""
        return self._controls.elapsed_s

    @property
    def beam_time_s(self) -> float:
        """How much of that X-rays were on."""
        return self._beam.time_s

    def apply(self, settings: Settings) -> Settings:
        """Check and apply settings, and wait until they hold. A new count mode pauses the beam.

        Args:
            settings: `Settings`, or a `Plan` such as `optimum.best`.

        Returns:
            The settings as read back, with the thresholds as the detector has quantised them.

        Raises:
            LimitError: They are beyond the instrument's limits. Nothing has been changed.
        """
        if not isinstance(settings, Settings):
            raise InputError(
                f"apply needs Settings or a Plan, such as optimum.best, not {type(settings).__name__}"
            )
        with self._turn:
            return self._controls.apply(settings)

    @contextmanager
    def beam(self) -> Iterator[None]:
        """X-rays on and steady inside the block, and off on every way out of it.

        After a trip the beam stays off for the rest of the block. A block inside another never switches on.

        Raises:
            BeamError: The source cannot emit, or a trip has not been reported yet.
            Cancelled: This process has had SIGTERM or SIGHUP.
        """
        with self._beam.block():
            self._release()
            yield

    def beam_on(self) -> None:
        """Switch X-rays on and wait until they are steady. Prefer `with session.beam():`."""
        self._controls.monitor.check()
        self._beam.request()
        self._release()

    def beam_off(self) -> None:
        """Switch X-rays off at once, from any thread. A frame in progress is not good."""
        self._beam.off()

    def stop(self) -> None:
        """Switch X-rays off and stop the stage at once, from any thread."""
        try:
            self._beam.off()
        finally:
            self.instrument.stage.stop()

    def move(self, into_beam: bool) -> None:
        """Move the sample, and wait. For a manual stage the beam goes off meanwhile.

        Args:
            into_beam: True puts the sample into the beam, and False takes it out.
        """
        with self._turn:
            self._controls.move(into_beam=bool(into_beam))

    def rotate(self, angle_deg: float) -> float:
        """Turn the sample, and wait.

        Args:
            angle_deg: The target, in degrees.

        Returns:
            The angle as read back.

        Raises:
            LimitError: The stage cannot reach it.
        """
        with self._turn:
            return self._controls.rotate(angle_deg)

    def move_axis(self, axis: str, position_mm: float) -> float:
        """Move one of the stage's further motors, and wait.

        Args:
            axis: `"vertical"`, `"centring_x"` or `"centring_y"`.
            position_mm: The target.

        Returns:
            The position as read back.

        Raises:
            LimitError: The stage has no such motor, or it cannot reach the target.
        """
        with self._turn:
            return self._controls.move_axis(axis, position_mm)

    def wait(self, seconds: float) -> None:
        """Wait. Unlike `time.sleep`, this keeps a running beam on.

        Args:
            seconds: On the instrument's clock.
        """
        with self._turn:
            self._controls.wait(seconds)

    def check_overflow(self, sink: Sink | None = None) -> None:
        """Test the settings by short exposures. It needs the beam on, and should have the sample out.

        Args:
            sink: Is called with each test frame, as a `Shot`.

        Raises:
            FrameError: The counters would wrap.
        """
        with self._turn:
            self._executor.test_overflow(sink)

    def flats(self, count: int) -> NDArray[np.uint16]:
        """Move the sample out and take frames in the beam.

        Args:
            count: How many.

        Returns:
            Counts (frame, bin, row, column).

        Raises:
            BeamError: The beam is off, or failed during a frame.
        """
        return self._stack("flat", count)

    def sample(self, count: int = 1) -> NDArray[np.uint16]:
        """Move the sample in and take frames in the beam.

        Args:
            count: How many.

        Returns:
            Counts (frame, bin, row, column).

        Raises:
            BeamError: The beam is off, or failed during a frame.
        """
        return self._stack("sample", count)

    def acquire(self, count: int = 1) -> NDArray[np.uint16]:
        """Take frames with the stage as it is. Outside a beam block they are dark.

        Args:
            count: How many; at most 3 GiB of them.

        Returns:
            Counts (frame, bin, row, column).
        """
        return self._stack("frame", count)

    def stream(self, count: int, sink: Sink, task: str | None = None) -> None:
        """Take frames as `acquire` does, and hand them over one by one.

        Args:
            count: How many.
            sink: Is called with each `Shot`, and has 10 s for it. A frame during which the beam failed
                comes as not good, and then the fault is raised.
            task: The name under which the frames are reported as progress.
        """
        with self._turn:
            self._executor.take("frame", count, sink, task=task)

    def subscribe(self, on_frame: Callable[[Shot], object]) -> AbstractContextManager[None]:
        """Watch every frame that is taken inside a `with` block, by this script or by a procedure.

        Args:
            on_frame: Is called with each `Shot`, on a thread of its own. If it falls 64 frames behind or
                fails, it loses frames; the acquisition never waits for it.
        """
        return self._executor.subscribed(on_frame)

    @contextmanager
    def executing(self, monitor: Monitor) -> Iterator[Executor]:
        """For px3ctl's own procedures: the executor, reporting to `monitor`, for one thread."""
        with self._turn, self._controls.watched(monitor):
            yield self._executor

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Switch the beam off at the end of the block, and then wait for any thread that is at work."""
        try:
            with self._beam.told(), self._beam.guard():
                yield
        finally:
            if not self._turn.acquire(blocking=False):
                self._turn.acquire()
                self._beam.end_quietly()  # that thread may have switched on meanwhile
            self._turn.release()

    def _release(self) -> None:
        with self._turn:
            self._controls.monitor.check()
            self._beam.release()

    def _stack(self, kind: str, count: int) -> NDArray[np.uint16]:
        check_stack(count, self.config)
        stack = np.empty((max(int(count), 0), *self.config.detector.frame_shape), np.uint16)
        places = iter(stack)
        with self._turn:
            if kind != "frame":
                self._beam.require()
                self._controls.move(into_beam=kind == "sample")
            self._executor.take(kind, count, lambda shot: np.copyto(next(places), shot.counts), task="frames")
        return stack
