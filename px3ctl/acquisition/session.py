"""A connected instrument, with the rules that keep the beam safe and the frames honest."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from px3ctl.acquisition.monitor import Monitor
from px3ctl.acquisition.signals import termination_raises, uninterrupted
from px3ctl.config.settings import Settings
from px3ctl.errors import BeamError, DeviceError, FrameError, InputError
from px3ctl.hal import Instrument
from px3ctl.imaging.overflow import brightest_level

log = logging.getLogger(__name__)

GRACE_S = 10.0
"""How long the caller may take between two steps before the beam is left to the auto-stop."""
_SHORTEST_S = 0.001
_TEST_SHARE = 1 / 16
_FULL = 0.8  # of the counter depth in the brightest area; the rest is for noise and high-gain pixels
_MAX_STACK_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Shot:
    """A frame with the conditions it was taken under."""

    counts: NDArray[np.uint16]
    unique_id: int
    time_s: float
    settings: Settings
    """As read back."""
    angle_deg: float
    good: bool
    """False where the beam could not be confirmed for the whole exposure."""


Sink = Callable[[Shot], None]


class Session:
    """What `px3ctl.connect` yields. X-rays are on only between `beam_on` and `beam_off`."""

    def __init__(self, instrument: Instrument, monitor: Monitor | None = None) -> None:
        self.instrument = instrument
        self.config = instrument.context.config
        self._monitor = monitor or Monitor()
        self._source, self._detector, self._stage = instrument.source, instrument.detector, instrument.stage
        self._clock = instrument.context.clock
        self._start = self._clock.now()
        self._requested: Settings | None = None
        self._actual: Settings | None = None
        self._angle_deg = float("nan")
        self._on_since: float | None = None
        self._beam_time_s = 0.0
        self._in_beam_block = False

    @property
    def settings(self) -> Settings:
        """The settings in force, as read back."""
        if self._actual is None:
            raise InputError("apply a plan or settings first")
        return self._actual

    @property
    def requested(self) -> Settings:
        """The settings last applied, as they were asked for."""
        return self._requested or self.settings

    @property
    def beam_is_on(self) -> bool:
        return self._on_since is not None

    @property
    def elapsed_s(self) -> float:
        """Time on the instrument's clock, which is virtual in a dry run."""
        return self._clock.now() - self._start

    @property
    def beam_time_s(self) -> float:
        return self._beam_time_s + (0.0 if self._on_since is None else self._clock.now() - self._on_since)

    @contextmanager
    def watched(self, monitor: Monitor) -> Iterator[None]:
        """Report to `monitor` inside the block, where it has a callback or a cancel event of its own."""
        outer = self._monitor
        self._monitor = Monitor(monitor.progress or outer.progress, monitor.cancel or outer.cancel)
        try:
            yield
        finally:
            self._monitor = outer

    def apply(self, settings: Settings) -> Settings:
        """Check and apply a plan or settings, wait until they hold, and return them as read back."""
        if not isinstance(settings, Settings):
            raise InputError(
                f"apply needs Settings or a Plan, such as optimum.best, not {type(settings).__name__}"
            )
        self.config.check(settings)
        self._monitor.check()
        previous, self._requested, self._actual = self._requested, None, None
        if settings.count_mode != self._detector.count_mode:
            with termination_raises(), self._beam_paused():
                self._source.beam_off()  # autocalibration needs darkness, whoever left the beam on
                self._detector.prepare(settings.count_mode)
        self._expect(self._detector.frame_timeout_s)
        actual = self._detector.configure(settings.detector(self.config.detector.hit_kev))
        if previous is None or settings.source != previous.source:
            self._source.configure(settings.source)
            if self.beam_is_on:
                self._source.wait_settled()
        self._requested = settings
        self._actual = Settings(
            **vars(settings.source),
            exposure_s=actual.exposure_s,
            low_kev=actual.low_kev,
            high_kev=actual.high_kev,
            count_mode=actual.count_mode,
        )
        return self._actual

    def beam_on(self) -> None:
        """Switch X-rays on and wait until they are steady. Prefer `with session.beam():`."""
        self._monitor.check()
        if not self.beam_is_on:
            self._on_since = self._clock.now()
        try:
            self._source.beam_on()
            self._source.wait_settled()
        except BaseException as error:
            self._beam_off_after(error)
            raise
        self._expect(0)

    def beam_off(self) -> None:
        """The beam counts as on until the source has confirmed that it is off."""
        with uninterrupted():
            self._source.beam_off()
            self._beam_time_s, self._on_since = self.beam_time_s, None

    @contextmanager
    def beam(self) -> Iterator[None]:
        """X-rays on inside the block, and off on every way out of it."""
        if self._in_beam_block:  # the outer one will end it
            yield
            return
        self._in_beam_block = True
        try:
            with self.guard():
                self.beam_on()
                yield
        finally:
            self._in_beam_block = False

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Switch the beam off at the end of the block, if it is on by then."""
        with termination_raises():
            try:
                yield
                if self.beam_is_on:
                    self.beam_off()
            except BaseException as error:
                self._beam_off_after(error)
                raise

    def move(self, into_beam: bool) -> None:
        """Move the sample. For a manual stage the beam goes off meanwhile."""
        self._monitor.check()
        if self._stage.sample_in() is into_beam:
            return
        if self._stage.needs_beam_off:
            with self._beam_paused():
                self._stage.move(into_beam)
        else:
            self._expect(self._stage.timeout_s)
            self._stage.move(into_beam)
        self._expect(0)

    def rotate(self, angle_deg: float) -> float:
        """Rotate the sample and return the angle read back."""
        self._monitor.check()
        self._expect(self._stage.timeout_s)
        self._angle_deg = self._stage.rotate(angle_deg)
        self._expect(0)
        return self._angle_deg

    def wait(self, seconds: float) -> None:
        """Wait on the instrument's clock. Unlike `time.sleep`, this keeps a running beam on."""
        end = self._clock.now() + seconds
        while (left := end - self._clock.now()) > 1e-9:
            self._monitor.check()
            self._expect(1.0)
            self._clock.sleep(min(left, 1.0))

    def stream(self, count: int, sink: Sink, task: str | None = None) -> None:
        """Hand each of `count` frames to `sink` as it arrives.

        A frame during which the beam failed is handed over as not good, and then the fault is raised.
        """
        settings = self.settings
        self._monitor.check()
        self._expect(self._detector.frame_timeout_s)
        verified_s = -math.inf
        with closing(self._detector.frames(count)) as frames:
            for done, frame in enumerate(frames, 1):
                shot = Shot(frame.counts, frame.unique_id, self.elapsed_s, settings, self._angle_deg, True)
                try:
                    # One reading takes half a fast frame's time, and vouches for all that had ended.
                    if self.beam_is_on and frame.ended_by_s >= verified_s:
                        verified_s = self._clock.now()
                        self._source.verify_beam()
                except DeviceError:
                    sink(replace(shot, good=False))
                    raise
                self._expect(0)
                sink(shot)
                if task is not None:
                    self._monitor.report(task, done, count)
                self._monitor.check()
                self._expect(self._detector.frame_timeout_s)
        self._expect(0)

    def acquire(self, count: int = 1) -> NDArray[np.uint16]:
        """Frames (frame, bin, row, column), with the beam and the stage as they are."""
        shape = self.config.detector.frame_shape
        if 2 * count * np.prod(shape) > _MAX_STACK_BYTES:
            raise InputError(f"{count} frames exceed the limit of 4 GiB in memory; use stream()")
        frames: list[NDArray[np.uint16]] = []
        self.stream(count, lambda shot: frames.append(shot.counts), "frames")
        return np.stack(frames)

    def flats(self, count: int) -> NDArray[np.uint16]:
        """Move the sample out and take frames."""
        return self._take(False, count)

    def sample(self, count: int = 1) -> NDArray[np.uint16]:
        """Move the sample in and take frames."""
        return self._take(True, count)

    def check_overflow(self, sink: Sink | None = None) -> None:
        """Refuse settings whose counts would wrap, from short exposures. Call it with the sample out.

        No counter can wrap in 1 ms. Where that hints at a well-filled counter, a longer test decides.
        """
        self._require_beam()
        wanted = self.requested
        depth = self.config.detector.max_count
        shots: list[Shot] = []

        def keep(shot: Shot) -> None:
            shots.append(shot)
            if sink is not None:
                sink(shot)

        for exposure_s in (_SHORTEST_S, max(round(wanted.exposure_s * _TEST_SHARE, 3), _SHORTEST_S)):
            self.apply(replace(wanted, exposure_s=exposure_s))
            self.stream(1, keep)
            level = brightest_level(shots[-1].counts, exposure_s / wanted.exposure_s)
            if not 0.25 * depth < level < 8 * depth:
                break
        self.apply(wanted)
        if level > _FULL * depth:
            raise FrameError(
                f"counter overflow: a test exposure gives about {level:.0f} counts in "
                f"{wanted.exposure_s:g} s, and the counters wrap at {depth}; scale exposure_s, current_ua or "
                f"count_level by {0.6 * depth / level:.2g}, or calibrate the flux, and start in a new folder"
            )

    def _take(self, into_beam: bool, count: int) -> NDArray[np.uint16]:
        self._require_beam()
        self.move(into_beam)
        return self.acquire(count)

    def _require_beam(self) -> None:
        if not self.beam_is_on:
            raise BeamError("the beam is off; do this inside `with session.beam():`")

    def _expect(self, seconds: float) -> None:
        if self.beam_is_on:
            self._source.keep_alive(seconds + GRACE_S)

    @contextmanager
    def _beam_paused(self) -> Iterator[None]:
        was_on = self.beam_is_on
        if was_on:
            self.beam_off()
        yield
        if was_on:
            self.beam_on()

    def _beam_off_after(self, cause: BaseException) -> None:
        """Switch off without hiding the error that led here."""
        try:
            if self.beam_is_on:
                self.beam_off()
        except DeviceError as error:
            note = f"Beam-off was not confirmed ({error}). Check the X-ray lamp before opening the cabinet."
            if not any(told.startswith(note[:20]) for told in getattr(cause, "__notes__", ())):
                log.error(note)
                cause.add_note(note)
