import numpy as np
import pytest
from bluesky import RunEngine, RunEngineInterrupted, plans
from bluesky import plan_stubs as stubs
from bluesky.preprocessors import run_wrapper, stage_wrapper
from bluesky.utils import FailedStatus

import px3ctl
from px3ctl.bluesky import Tomograph
from support import quick, small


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
