"""The contract that every source, detector and stage must keep, as pytest classes.

Subclass the one for your device and give it a fixture named `source`, `detector` or `stage` that
yields the connected device. The source contract switches the beam on: run it against a mock.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pytest

from px3ctl.errors import BeamError, DeviceError, LimitError
from px3ctl.hal import (
    DetectorSettings,
    PhotonCountingDetector,
    SampleStage,
    SourceSettings,
    SourceState,
    XraySource,
)
from px3ctl.pixirad import COUNT_MODES, DEFAULT_COUNT_MODE, CountMode

__all__ = ["DetectorContract", "SourceContract", "StageContract"]

_BEAM = SourceSettings(50, 14)
_BINS = DetectorSettings(33.0, 38.0, 0.02)


class SourceContract:
    def test_connecting_and_diagnosing_do_not_emit(self, source: XraySource) -> None:
        assert all(check.ok for check in source.diagnose())
        assert source.status().state is SourceState.READY

    def test_settings_are_read_back_and_do_not_emit(self, source: XraySource) -> None:
        assert source.configure(_BEAM) == source.settings() == _BEAM
        assert source.status().state is SourceState.READY

    def test_settings_beyond_the_limits_are_refused_and_change_nothing(self, source: XraySource) -> None:
        source.configure(_BEAM)
        spec = source.spec
        for wrong in (
            replace(_BEAM, voltage_kv=spec.max_voltage_kv + 1),
            replace(_BEAM, current_ua=spec.min_current_ua - 1),
            replace(_BEAM, current_ua=spec.current_limit_ua(50, "small") + 1),
        ):
            with pytest.raises(LimitError):
                source.configure(wrong)
        assert source.settings() == _BEAM

    def test_moves_between_any_two_settings_at_full_power(self, source: XraySource) -> None:
        spec = source.spec
        corners = [
            SourceSettings(voltage, spec.current_limit_ua(voltage, focus), focus)
            for voltage in (spec.min_voltage_kv, spec.max_voltage_kv)
            for focus in spec.power_w
        ]
        for first in corners:
            for second in corners:
                assert (source.configure(first), source.configure(second)) == (first, second)

    def test_does_not_emit_at_presets_it_did_not_set(self, source: XraySource) -> None:
        with pytest.raises(BeamError):
            source.beam_on()

    def test_beam_goes_on_settles_and_goes_off(self, source: XraySource) -> None:
        source.configure(_BEAM)
        source.beam_on()
        source.beam_on()
        status = source.wait_settled()
        assert (status.voltage_kv, status.current_ua) == pytest.approx((50, 14), abs=1)
        assert source.verify_beam().state is SourceState.EMITTING
        source.beam_off()
        source.beam_off()
        assert source.status().state is SourceState.READY
        with pytest.raises(BeamError):
            source.verify_beam()

    def test_closes_twice(self, source: XraySource) -> None:
        assert source.status().state is SourceState.READY
        source.close()
        source.close()


class DetectorContract:
    def test_needs_preparing_and_configuring(self, detector: PhotonCountingDetector) -> None:
        with pytest.raises(DeviceError):
            detector.configure(_BINS)
        with pytest.raises(DeviceError):
            next(detector.frames(1))

    @pytest.mark.parametrize("mode", COUNT_MODES)
    def test_actual_settings_are_close_to_those_asked(
        self, detector: PhotonCountingDetector, mode: CountMode
    ) -> None:
        detector.prepare(mode)
        for low, high, exposure in ((33.0, 38.0, 1.001), (60.0, 70.0, 0.001), (15.0, 16.0, 0.02)):
            actual = detector.configure(DetectorSettings(low, high, exposure, mode))
            assert (actual.low_kev, actual.high_kev) == pytest.approx((low, high), abs=0.1)
            assert actual.exposure_s == pytest.approx(exposure, abs=1e-6)
            assert actual.count_mode == mode

    def test_wrong_settings_are_refused(self, detector: PhotonCountingDetector) -> None:
        detector.prepare(DEFAULT_COUNT_MODE)
        for wrong in (
            replace(_BINS, low_kev=40.0),
            replace(_BINS, high_kev=detector.spec.max_threshold_kev + 1),
            replace(_BINS, hit_kev=35.0),
            replace(_BINS, exposure_s=0.0105),
            replace(_BINS, exposure_s=math.nan),
        ):
            with pytest.raises(LimitError):
                detector.configure(wrong)

    def test_frames_are_whole_fresh_and_dark_without_beam(self, detector: PhotonCountingDetector) -> None:
        detector.prepare(DEFAULT_COUNT_MODE)
        detector.configure(_BINS)
        frames = [*detector.frames(3), *detector.frames(2)]
        assert len({frame.unique_id for frame in frames}) == 5
        for frame in frames:
            assert frame.counts.shape == detector.spec.frame_shape
            assert frame.counts.dtype == np.uint16
            assert np.count_nonzero(frame.counts) <= 1e-3 * frame.counts.size

    def test_works_after_an_abandoned_series(self, detector: PhotonCountingDetector) -> None:
        detector.prepare(DEFAULT_COUNT_MODE)
        detector.configure(_BINS)
        series = detector.frames(20)
        first = next(series)
        series.close()
        assert [frame.unique_id > first.unique_id for frame in detector.frames(2)] == [True, True]


class StageContract:
    def test_moves_in_and_out(self, stage: SampleStage) -> None:
        for into_beam in (True, True, False, True, False):
            stage.move(into_beam)
            assert stage.sample_in() is into_beam

    def test_diagnosing_does_not_move(self, stage: SampleStage) -> None:
        stage.move(True)
        assert all(check.ok for check in stage.diagnose())
        assert stage.sample_in() is True

    def test_rotates_within_its_limits_or_refuses(self, stage: SampleStage) -> None:
        limits = stage.rotation_limits_deg
        with pytest.raises(LimitError):
            stage.rotate(10.0 if limits is None else limits[1] + 1)
        if limits is not None:
            target = min(max(10.0, limits[0]), limits[1])
            assert stage.rotate(target) == pytest.approx(target, abs=0.05)
            assert stage.angle_deg() == pytest.approx(target, abs=0.05)

    def test_further_motors_move_within_their_limits(self, stage: SampleStage) -> None:
        with pytest.raises(LimitError):
            stage.move_axis("sideways", 0.0)
        for axis, (low, high) in stage.axes.items():
            with pytest.raises(LimitError):
                stage.move_axis(axis, high + 1)
            target = min(max(0.5, low), high)
            assert stage.move_axis(axis, target) == pytest.approx(target, abs=0.02)
            assert stage.readings()[f"{axis}_mm"] == pytest.approx(target, abs=0.02)
