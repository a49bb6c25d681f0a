"""The base of procedures that measure points: all flats of a pass, one stage move, all its sample frames."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate

import numpy as np

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.steps import Booking, Step
from px3ctl.config.settings import Settings
from px3ctl.hal import Instrument
from px3ctl.monitor import Progress
from px3ctl.planning.model import PhysicalModel
from px3ctl.procedures.points.measured import Point
from px3ctl.procedures.points.stored import Done, stored_points
from px3ctl.procedures.points.writer import FRESH_FLATS, PointWriter
from px3ctl.procedures.procedure import Cost, Procedure, Room
from px3ctl.procedures.resume import check_unmoved
from px3ctl.storage.recorder import Recorder

_FRESH_FLAT_FRAMES = 10
_RESULT_FRAMES = 20


class PointSeries(Procedure):
    keeps_raw = False
    passes = 1
    _needs_fresh_flats = False

    @abstractmethod
    def expected_points(self) -> list[Point]:
        """All that may be measured, in order. Those that are chosen later stand for others of their size."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def bookings(self, writer: PointWriter) -> Iterator[Booking]:
        """The steps, by way of `measure`."""

    def first_settings(self) -> Settings | None:
        left = [point for point, done in self._progress if done < Done.ALL]
        return left[0].settings if left else None

    def room(self) -> Room:
        points = [point for point, _ in self._progress]
        done = np.array([done for _, done in self._progress])
        kept_slots = np.empty(0, np.intp)
        if self.stored is not None and self.keeps_raw:
            table = self.stored.table
            needed = np.where(table["kind"] == "flat", Done.FLATS, Done.ALL)
            kept_slots = table["slot"][done[table["step"]] >= needed]
        return Room(
            frames=_first_slots(points)[-1] if self.keeps_raw else 0,
            points=len(points),
            kept_slots=kept_slots,
            steps_kept=int(np.count_nonzero(done)),
        )

    def cost(self) -> Cost:
        config = self.job.config
        beam_time_s = self.passes * config.stage.move_s
        size_in_frames = _RESULT_FRAMES
        source = None
        for point, done in self._progress:
            left = [count for count in (point.flat_frames, point.sample_frames)[done:] if count]
            size_in_frames += 2 * len(left) + sum(left) * self.keeps_raw
            beam_time_s += sum(left) * (point.settings.exposure_s + config.detector.readout_s)
            if point.settings.source != source:
                beam_time_s += len(left) * config.source.settle_s
            source = point.settings.source
        return Cost(
            what=self.describe(),
            beam_time_s=beam_time_s,
            other_time_s=self.passes * config.stage.move_s,
            size=size_in_frames * self.job.frame_bytes,
        )

    def check_instrument(self, instrument: Instrument) -> None:
        with stored_points(self.stored.file if self.stored else None) as stored:
            check_unmoved(self.job, instrument.stage, stored.position)

    def begin(self, recorder: Recorder) -> tuple[Iterable[Booking], Writer]:
        writer = PointWriter(recorder, self.job)
        self._needs_fresh_flats = writer.stored.done(0) >= Done.FLATS
        return self.bookings(writer), writer

    def measure(self, writer: PointWriter, points: list[Point]) -> Iterator[Booking]:
        """One pass over these points, which follow the earlier ones. The beam is off afterwards."""
        indices = range(len(writer.points), len(writer.points) + len(points))
        writer.points += points
        if all(writer.stored.done(index) == Done.ALL for index in indices):
            return
        untried = [writer.points[index].settings for index in indices if not writer.stored.done(index)]
        for settings in self._brightest(untried):
            yield Booking(Step("test", settings=settings))
        if self._needs_fresh_flats:
            self._needs_fresh_flats = False
            first = writer.points[0]
            yield Booking(
                Step("flat", min(first.flat_frames, _FRESH_FLAT_FRAMES), first.settings), FRESH_FLATS
            )
        slots = _first_slots(writer.points)
        for done, index in enumerate(indices, 1):
            point = writer.points[index]
            yield Booking(
                Step("flat", point.flat_frames, point.settings),
                number=index,
                slot=slots[index] if self.keeps_raw else None,
                progress=Progress("flat points", done, len(indices)),
            )
        with_sample = [index for index in indices if writer.points[index].sample_frames]
        for done, index in enumerate(with_sample, 1):
            point = writer.points[index]
            yield Booking(
                Step("sample", point.sample_frames, point.settings),
                number=index,
                slot=slots[index] + point.flat_frames if self.keeps_raw else None,
                progress=Progress("sample points", done, len(with_sample)),
            )
        yield Booking(Step("rest"))

    @cached_property
    def _progress(self) -> list[tuple[Point, Done]]:
        with stored_points(self.stored.file if self.stored else None) as stored:
            return [(point, stored.done(index)) for index, point in enumerate(self.expected_points())]

    def _brightest(self, candidates: list[Settings]) -> list[Settings]:
        """At each voltage, the settings that are expected to fill each counter most."""
        if not candidates:
            return []
        model = PhysicalModel(self.job.experiment, self.job.config, candidates[0].count_mode)
        fullest: dict[tuple[int, int], tuple[float, int]] = {}
        for index, settings in enumerate(candidates):
            for counter, level in enumerate(model.counts_at(settings, [])[0]):
                key = (settings.voltage_kv, counter)
                fullest[key] = max(fullest.get(key, (-1.0, 0)), (level, index))
        return [candidates[index] for index in sorted({index for _, index in fullest.values()})]


def _first_slots(points: list[Point]) -> list[int]:
    """Of each point's raw frames, and then the total."""
    return list(accumulate((point.flat_frames + point.sample_frames for point in points), initial=0))
