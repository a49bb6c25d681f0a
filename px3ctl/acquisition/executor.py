"""The one way to acquire: steps go in, and judged frames come out to the subscribers."""

from __future__ import annotations

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

from px3ctl.acquisition.beam import State, SwitchedOff
from px3ctl.acquisition.controls import Controls
from px3ctl.acquisition.steps import PlacedStep, Shot, Step
from px3ctl.errors import DeviceError, FrameError, StorageError
from px3ctl.processing.bad_pixels import brightest_level

COMMIT_S = 0.5
"""Within a step, the time between two commits: a sync for each fast frame would hold the detector up."""
_SHORTEST_S = 0.001
_TEST_SHARE = 1 / 16
_FULL = 0.8  # of the counter depth in the brightest area; the rest is for noise and high-gain pixels

Sink = Callable[[Shot], None]
log = logging.getLogger(__name__)

BACKLOG = 64
"""The frames that may wait for a viewer. Beyond that it loses the oldest."""
_LAST_WAIT_S = 2.0


class Overflow(FrameError):
    """The counters would wrap at these settings."""


class Writer:
    """The subscriber that stores. It alone may hold the executor up, and it misses no frame."""

    def holds(self, placed: PlacedStep) -> bool:
        """Whether an earlier acquisition finished this step."""
        return False

    def store(self, placed: PlacedStep, shot: Shot) -> None:
        """Write a frame, without vouching for it yet."""

    def complete(self, placed: PlacedStep) -> None:
        """Write what follows from a whole step, likewise."""

    def commit(self) -> None:
        """Sync what has been written, and then mark it."""


class Executor:
    def __init__(self, controls: Controls) -> None:
        self.controls = controls
        self._viewers: list[Viewer] = []
        self._beam = controls.beam
        self._detector = controls.instrument.detector
        self._committed_s = -math.inf

    @contextmanager
    def subscribed(self, show: Callable[[Shot], object]) -> Iterator[None]:
        with closing(Viewer(show)) as viewer:
            self._viewers.append(viewer)
            try:
                yield
            finally:
                self._viewers.remove(viewer)

    def run(self, placed_steps: Iterable[PlacedStep], writer: Writer) -> None:
        """Carry out the steps that `writer` does not hold yet. The beam is off afterwards.

        A step is stored before the next is drawn, so a procedure may choose it from the results so far.
        """
        start_s = self.controls.elapsed_s
        try:
            with self._beam.block():
                for placed in placed_steps:
                    if not writer.holds(placed):
                        self._approach(placed.step, start_s)
                        self._record(placed, writer)
        except BaseException as error:
            with suppress(StorageError):  # the first error is the one to tell
                writer.commit()
            if isinstance(error, SwitchedOff):  # perhaps so as not to wait for a cancellation
                self.controls.monitor.check()
            raise

    def take(self, kind: str, count: int, sink: Sink, *, task: str | None = None, number: int = -1) -> None:
        """Hand each of `count` frames to `sink`, with the instrument as it is.

        A frame during which the beam failed is handed over as not good, and then the fault is raised.
        """
        controls = self.controls
        settings = controls.settings
        controls.monitor.check()
        is_lit = self._is_lit(kind)
        angle_deg = controls.angle_deg()
        positions_mm = controls.positions_mm()
        confirmed_s = -math.inf
        with closing(self._detector.frames(count)) as frames:
            for done in range(1, count + 1):
                with self._beam.kept_for(self._detector.frame_timeout_s):
                    frame = next(frames)
                shot = Shot(
                    counts=frame.counts,
                    unique_id=frame.unique_id,
                    time_s=controls.elapsed_s,
                    settings=settings,
                    angle_deg=angle_deg,
                    good=True,
                    kind=kind,
                    step=number,
                    positions_mm=positions_mm,
                )
                # Serial reads are slow: skip frames that ended before the last check.
                if is_lit and frame.ended_by_s >= confirmed_s:
                    confirmed_s = controls.clock.now()
                    self._confirm(shot, sink)
                self._deliver(shot, sink)
                if task is not None:
                    controls.monitor.report(task, done, count)
                controls.monitor.check()
            next(frames, None)  # lets the detector end its series, and refuse a frame too many

    def test_overflow(self, sink: Sink | None = None) -> None:
        """Refuse settings whose counts would wrap, from short exposures.

        No counter can wrap in 1 ms. Where that hints at a well-filled counter, a longer test decides.
        """
        self._beam.require()
        wanted = self.controls.requested
        depth = self.controls.config.detector.max_count
        level = self._test_level(_SHORTEST_S, sink)
        if 0.25 * depth < level < 8 * depth:
            longer_s = max(round(wanted.exposure_s * _TEST_SHARE, 3), _SHORTEST_S)
            level = self._test_level(longer_s, sink)
        if level > _FULL * depth:
            raise Overflow(
                f"counter overflow: a test exposure gives about {level:.0f} counts in "
                f"{wanted.exposure_s:g} s, and the counters wrap at {depth}; scale exposure_s, current_ua or "
                f"count_level by {0.6 * depth / level:.2g}, or calibrate the flux"
            )

    def _approach(self, step: Step, start_s: float) -> None:
        """Bring the settings, the stage and the beam to where the step needs them."""
        controls = self.controls
        wait_s = start_s + step.start_s - controls.elapsed_s
        is_long_wait = wait_s > controls.config.source.settle_s and not step.keep_beam
        if is_long_wait or not step.needs_beam:
            self._beam.hold()
        if step.settings is not None and not controls.holds(step.settings):
            controls.apply(step.settings)
        if step.needs_beam:
            controls.move(into_beam=step.kind == "sample")
        if step.vertical_mm is not None:
            controls.move_axis("vertical", step.vertical_mm)
        if step.angle_deg is not None:
            controls.rotate(step.angle_deg)
        if step.needs_beam:
            ramp_s = controls.config.source.settle_s
            controls.wait(start_s + step.start_s - ramp_s - controls.elapsed_s)
            self._beam.release()
        controls.wait(start_s + step.start_s - controls.elapsed_s)

    def _record(self, placed: PlacedStep, writer: Writer) -> None:
        step = placed.step

        def store(shot: Shot) -> None:
            writer.store(placed, shot)
            if shot.good and shot.time_s >= self._committed_s + COMMIT_S:
                self._commit(writer)

        if step.kind == "test":
            self.test_overflow(store)
        elif step.kind != "rest":
            self.take(step.kind, step.frames, store, task=placed.frame_task, number=placed.number)
        writer.complete(placed)
        self._commit(writer)
        if (progress := placed.progress) is not None:
            self.controls.monitor.report(progress.task, progress.done, progress.total)

    def _commit(self, writer: Writer) -> None:
        writer.commit()
        self._committed_s = self.controls.elapsed_s

    def _is_lit(self, kind: str) -> bool:
        """Whether frames of this kind need the beam. Raises if they cannot be taken as it is."""
        if kind == "dark":
            return False
        # A script that asks for frames inside its beam block must never get dark ones.
        expects_beam = self._beam.in_block or self._beam.may_emit
        if kind == "frame" and not expects_beam and self._beam.state is not State.ON:
            return False
        self._beam.require()
        return True

    def _confirm(self, shot: Shot, sink: Sink) -> None:
        try:
            self._beam.confirm()
        except DeviceError:
            self._deliver(replace(shot, good=False), sink)
            raise

    def _deliver(self, shot: Shot, sink: Sink) -> None:
        for viewer in list(self._viewers):
            viewer.offer(shot)
        sink(shot)

    def _test_level(self, exposure_s: float, sink: Sink | None) -> float:
        """The counts that the full exposure would give in the brightest area, by one shorter frame."""
        controls = self.controls
        wanted = controls.requested
        shots: list[Shot] = []

        def keep(shot: Shot) -> None:
            shots.append(shot)
            if sink is not None:
                sink(shot)

        controls.apply(replace(wanted, exposure_s=exposure_s))
        try:
            self.take("test", 1, keep)
        except BaseException:
            controls.forget_settings(wanted)  # the test's exposure must not pass for the script's
            raise
        controls.apply(wanted)
        return brightest_level(shots[0].counts, exposure_s / wanted.exposure_s)


class Viewer:
    """A subscriber that only watches. It has a thread, so a slow or failing one loses frames of its own."""

    def __init__(self, show: Callable[[Shot], object]) -> None:
        self._backlog: deque[Shot] = deque(maxlen=BACKLOG)
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._run, args=(show,), name="px3ctl-viewer", daemon=True)
        self._thread.start()

    def offer(self, shot: Shot) -> None:
        counts = shot.counts.view()
        counts.flags.writeable = False  # the recorder has the same pixels
        with self._changed:
            self._backlog.append(replace(shot, counts=counts))
            self._changed.notify()

    def close(self) -> None:
        """Give the viewer a moment for its backlog, then leave it behind."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_LAST_WAIT_S)
        with self._changed:
            self._backlog.clear()

    def _run(self, show: Callable[[Shot], object]) -> None:
        has_failed = False
        while (shot := self._next()) is not None:
            try:
                show(shot)
            except Exception as error:
                if not has_failed:
                    log.warning("a subscriber to frames failed, and the acquisition goes on: %r", error)
                has_failed = True

    def _next(self) -> Shot | None:
        with self._changed:
            self._changed.wait_for(lambda: self._backlog or self._closing)
            return self._backlog.popleft() if self._backlog else None
