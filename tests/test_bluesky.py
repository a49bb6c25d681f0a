import threading
from dataclasses import replace

import numpy as np
import pytest
from bluesky import RunEngine, RunEngineInterrupted, plans
from bluesky import plan_stubs as stubs
from bluesky.preprocessors import rewindable_wrapper, run_wrapper, stage_wrapper
from bluesky.utils import FailedStatus

import px3ctl
from px3ctl.bluesky import Tomograph
from support import quick, small
from wire.rig import eventually, running


@pytest.fixture
def rig():
    with px3ctl.connect(small(), quick()) as session:
        session.apply(px3ctl.optimize(quick()).best)
        engine, events = RunEngine(context_managers=[]), []
        engine.subscribe(lambda _, event: events.append(event["data"]), "event")
        yield (
            engine,
            Tomograph(session, regions={"barium": "0:40,124:132"}),
            events,
            session.instrument.source,
        )


def emitting(source):
    return source.status().state.emits


def test_count(rig):
    engine, tomograph, events, source = rig
    engine(plans.count([tomograph], 3))
    assert [event["px3_image"].shape for event in events] == [(2, 40, 256)] * 3
    assert events[0]["px3_low_counts"] > 40
    assert not emitting(source)


def test_thresholds_voltage_and_stage_are_scan_axes(rig):
    engine, tomograph, events, source = rig
    engine(plans.scan([tomograph], tomograph.high_kev, 35, 41, 4))
    assert [event["px3_high_kev"] for event in events] == pytest.approx([35, 37, 39, 41], abs=0.03)
    assert (np.diff([event["px3_high_counts"] for event in events]) < 0).all()
    engine(plans.scan([tomograph], tomograph.voltage_kv, 50, 80, 2))
    assert events[-1]["px3_high_counts"] > 3 * events[-2]["px3_high_counts"]
    engine(stubs.mv(tomograph.sample_in, 1))
    engine(plans.scan([tomograph], tomograph.angle_deg, 0, 90, 2))
    assert events[-1]["px3_barium_low"] < 0.7 * events[-2]["px3_barium_low"]
    assert not emitting(source)


@pytest.mark.parametrize("ending", ["abort", "stop", "halt", "resume"])
def test_the_beam_is_off_while_paused_and_after_any_ending(rig, ending):
    engine, tomograph, events, source = rig

    def plan():
        yield from stubs.trigger_and_read([tomograph])
        assert emitting(source)
        yield from stubs.checkpoint()
        yield from stubs.pause()
        yield from stubs.trigger_and_read([tomograph])

    with pytest.raises(RunEngineInterrupted):
        engine(stage_wrapper(run_wrapper(plan()), [tomograph]))
    assert not emitting(source)
    getattr(engine, ending)()
    assert not emitting(source)
    assert [event["px3_low_counts"] > 40 for event in events] == [True] * (2 if ending == "resume" else 1)


def test_a_failed_plan_leaves_the_beam_off(rig):
    engine, tomograph, events, source = rig
    with pytest.raises(FailedStatus, match="must rise"):
        engine(plans.scan([tomograph], tomograph.low_kev, 30, 40, 3))
    assert (len(events), emitting(source)) == (2, False)


def test_an_unstaged_trigger_does_not_emit(rig):
    engine, tomograph, _, source = rig
    with pytest.raises(px3ctl.InputError, match="staged"):
        engine(stubs.trigger(tomograph, wait=True))
    assert not emitting(source)


def test_axes_that_move_together_are_checked_together(rig):
    engine, tomograph, events, _ = rig
    engine(plans.scan([tomograph], tomograph.low_kev, 25, 43, tomograph.high_kev, 27, 45, 4))
    assert [event["px3_low_kev"] for event in events] == pytest.approx([25, 31, 37, 43], abs=0.03)
    engine(stubs.mv(tomograph.current_ua, 200))
    engine(stubs.mv(tomograph.voltage_kv, 100, tomograph.current_ua, 100))
    assert (tomograph.voltage_kv.position, tomograph.current_ua.position) == (100, 100)
    tomograph.current_ua.check_value(150)  # allowed at a lower voltage
    with pytest.raises(px3ctl.LimitError):
        tomograph.voltage_kv.check_value(500)


def test_frames_have_the_overflow_guard(rig):
    engine, tomograph, events, source = rig
    engine(stubs.mv(tomograph.current_ua, 200))
    with pytest.raises(FailedStatus, match="overflow"):
        engine(plans.list_scan([tomograph], tomograph.exposure_s, [1, 100]))
    assert (len(events), emitting(source)) == (1, False)


@pytest.fixture
def long_exposure(rig, mocker):
    """Asks for a pause in the first full exposure at 42 keV, which then lasts until the event is set."""
    engine, tomograph, _, _ = rig
    scene = tomograph._session.instrument.detector.scene
    expose = scene.expose
    ended = threading.Event()

    def slow(beam, settings, *arguments):
        if settings.exposure_s > 0.5 and settings.high_kev > 41 and not ended.is_set():
            threading.Thread(target=engine.request_pause).start()
            ended.wait(60)
        return expose(beam, settings, *arguments)

    mocker.patch.object(scene, "expose", slow)
    yield ended
    ended.set()


def two_thresholds(tomograph, rewindable):
    def plan():
        for kev in (36, 42):
            yield from stubs.checkpoint()
            yield from stubs.mv(tomograph.high_kev, kev)
            yield from stubs.trigger_and_read([tomograph])

    return stage_wrapper(run_wrapper(rewindable_wrapper(plan(), rewindable)), [tomograph])


@pytest.mark.parametrize("rewindable", [True, False])
def test_a_pause_ends_the_beam_in_mid_exposure_and_the_frame_is_taken_again(rig, long_exposure, rewindable):
    engine, tomograph, events, source = rig
    with pytest.raises(RunEngineInterrupted):
        engine(two_thresholds(tomograph, rewindable))
    assert not emitting(source)
    with pytest.raises(px3ctl.FrameError, match="interrupted"):
        tomograph.read()
    long_exposure.set()
    engine.resume()
    assert [round(event["px3_high_kev"]) for event in events] == [36, 42]
    assert 10 < events[1]["px3_high_counts"] < 0.6 * events[0]["px3_high_counts"]
    assert not emitting(source)


def test_an_aborted_trigger_fails_and_is_never_taken_again(rig, long_exposure, mocker):
    engine, tomograph, events, source = rig
    trigger = mocker.spy(tomograph, "trigger")
    with pytest.raises(RunEngineInterrupted):
        engine(two_thresholds(tomograph, True))
    switch_on = mocker.spy(source, "_switch_on")
    engine.abort()
    long_exposure.set()
    tomograph.resume()
    engine(stubs.mv(tomograph.high_kev, 38))
    assert (trigger.spy_return.done, trigger.spy_return.success) == (True, False)
    assert (len(events), switch_on.call_count) == (1, 0)


def test_a_trip_before_a_pause_is_not_undone_by_resuming(rig, long_exposure, mocker):
    engine, tomograph, _, source = rig
    switch_off = source._switch_off

    def door_first():
        source.interlock_open = True
        switch_off()
        source.interlock_open = False

    mocker.patch.object(source, "_switch_off", door_first)
    with pytest.raises(RunEngineInterrupted):
        engine(two_thresholds(tomograph, True))
    switch_on = mocker.spy(source, "_switch_on")
    long_exposure.set()
    with pytest.raises(FailedStatus, match="interlock"):
        engine.resume()
    assert switch_on.call_count == 0


@pytest.mark.parametrize("with_beam", [True, False])
def test_a_pause_stops_the_motor_and_the_beam_in_mid_move(with_beam):
    engine = RunEngine(context_managers=[])
    with running(speed=3) as wire, wire.session() as session:
        session.apply(replace(session.requested, exposure_s=0.01))
        tomograph = Tomograph(session)

        def pause_once_moving():
            eventually(lambda: wire.servers.stage.angle_deg > 0.1)
            engine.request_pause()

        threading.Thread(target=pause_once_moving).start()
        scan = plans.list_scan([tomograph], tomograph.angle_deg, [0, 300])
        with pytest.raises(RunEngineInterrupted):
            engine(scan if with_beam else stubs.mv(tomograph.angle_deg, 300))
        assert not wire.tube.emitting
        assert len(wire.sent("XON")) == with_beam
        stopped_deg = wire.servers.stage.angle_deg
        engine.abort()
        session.wait(0.2)
        assert wire.servers.stage.angle_deg == stopped_deg < 290
