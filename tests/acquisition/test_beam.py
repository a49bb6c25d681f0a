"""The beam's owner, on the simulator in this process."""

import signal
import threading
from dataclasses import replace

import pytest

import px3ctl
from px3ctl.hal import SourceSettings
from support import quick, small

PLAN = px3ctl.Settings(voltage_kv=50, current_ua=14, exposure_s=1.0, low_kev=33, high_kev=38)
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def session():
    with px3ctl.connect(small(rows=4), quick()) as session:
        session.apply(PLAN)
        yield session


@pytest.fixture
def switch_on(session, mocker):
    return mocker.spy(session.instrument.source, "_switch_on")


@pytest.fixture
def handler():
    """Sets a signal's handler for the length of the test."""
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores these
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield signal.signal
    for number, old in previous.items():
        signal.signal(number, old)


def emitting(session):
    return session.instrument.source.status().state.emits


def door(session):
    """Opens and closes."""
    source = session.instrument.source
    source.interlock_open = True
    source.status()
    source.interlock_open = False


@pytest.mark.usefixtures("handler")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP], ids=lambda number: number.name)
def test_a_batch_that_catches_termination_never_emits_again(tmp_path, mocker, number):
    from px3ctl_simulators.devices import SimulatedSource

    switch_on = mocker.spy(SimulatedSource, "_switch_on")

    def terminate(progress):
        if progress.task == "flat frames":
            signal.raise_signal(number)

    for sample in "abc":
        with pytest.raises(px3ctl.Cancelled, match=number.name):
            px3ctl.run(quick(), tmp_path / sample, instrument=small(rows=4), progress=terminate)
    with px3ctl.connect(small(rows=4)) as session:
        session.apply(PLAN)
        with pytest.raises(px3ctl.Cancelled), session.beam():
            pass
        with pytest.raises(px3ctl.Cancelled):
            session.instrument.source.beam_on()
        session.move(True)  # clearing up is still allowed
    assert switch_on.call_count == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
    assert signal.getsignal(number) is signal.SIG_DFL


def test_termination_ends_the_beam_even_if_it_is_caught_inside_the_block(session):
    with session.beam():
        with pytest.raises(px3ctl.Cancelled):
            signal.raise_signal(signal.SIGTERM)
        assert not emitting(session)


def test_a_programs_own_handler_is_called_and_latches_between_sessions_too(handler):
    heard = []
    handler(signal.SIGTERM, lambda number, frame: heard.append(number))
    with px3ctl.connect(small(rows=4)):
        pass
    signal.raise_signal(signal.SIGTERM)
    with px3ctl.connect(small(rows=4)) as session:
        session.apply(PLAN)
        with pytest.raises(px3ctl.Cancelled, match="SIGTERM"):
            session.beam_on()
    assert heard == [signal.SIGTERM]


def test_a_hang_up_under_nohup_is_no_termination(handler, tmp_path):
    handler(signal.SIGHUP, signal.SIG_IGN)
    result = px3ctl.run(
        quick(), tmp_path, instrument=small(rows=4), progress=lambda _: signal.raise_signal(signal.SIGHUP)
    )
    assert result.state == "complete"


@pytest.mark.usefixtures("handler")
@pytest.mark.parametrize("pausing", [False, True])
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, px3ctl.Cancelled)]
)
def test_no_signal_can_interrupt_beam_off(session, mocker, number, error, pausing):
    source = session.instrument.source
    switch_off = source._switch_off
    completed = []

    def interrupted():
        if threading.current_thread() is threading.main_thread() and not completed:
            signal.raise_signal(number)
            completed.append(True)
        switch_off()

    session.beam_on()
    attempts = mocker.patch.object(source, "_switch_off", side_effect=interrupted)
    with pytest.raises(error):
        session.apply(replace(PLAN, count_mode="NPI")) if pausing else session.beam_off()
    assert (completed, attempts.call_count) == ([True], 1)
    assert not emitting(session)
    assert not session.beam_is_on


@pytest.mark.parametrize("way", ["count mode", "manual move", "nested block", "beam_on", "frames"])
def test_nothing_brings_a_tripped_beam_back_inside_its_block(session, switch_on, way):
    session.instrument.stage.needs_beam_off = True
    attempt = {
        "count mode": lambda: session.apply(replace(PLAN, count_mode="NPI")),
        "manual move": lambda: session.move(True),
        "nested block": lambda: session.beam().__enter__(),
        "beam_on": lambda: (session.wait(2), session.beam_on()),
        "frames": lambda: session.acquire(1),
    }[way]
    with session.beam():
        door(session)
        with pytest.raises(px3ctl.BeamError, match="interlock"):
            attempt()
        session.apply(PLAN)
        session.move(True)
        for later in (session.beam_on, session.sample, session.acquire):
            with pytest.raises(px3ctl.BeamError, match=r"interlock.*requested anew"):
                later()
    assert switch_on.call_count == 1
    assert not session.acquire(1).any()
    with session.beam():
        assert session.flats(1).any()


def test_a_trip_that_spoilt_no_frame_is_reported_before_the_next_request_is_granted(session, switch_on):
    with session.beam():
        door(session)
    with pytest.raises(px3ctl.BeamError, match="interlock"), session.beam():
        pass
    assert switch_on.call_count == 1
    with session.beam():
        assert emitting(session)


def test_idling_at_the_end_of_a_block_is_a_warning_and_no_trip(session, caplog):
    with session.beam():
        session.instrument.context.clock.sleep(60)
    assert "no progress" in caplog.text
    with session.beam():
        assert emitting(session)


@pytest.mark.parametrize("last", ["beam", "apply", "move", "rotate", "wait", "flats", "test", "failed move"])
def test_the_hang_limit_is_ten_seconds_after_every_step(session, mocker, last):
    session.apply(replace(PLAN, exposure_s=60.0))
    promises = mocker.spy(session.instrument.source, "keep_alive")

    def fail():
        with pytest.raises(px3ctl.LimitError):
            session.rotate(float("nan"))

    with session.beam():
        {
            "beam": lambda: None,
            "apply": lambda: session.apply(replace(PLAN, exposure_s=60.0, voltage_kv=60)),
            "move": lambda: session.move(True),
            "rotate": lambda: session.rotate(3000),
            "wait": lambda: session.wait(30),
            "flats": lambda: session.flats(2),
            "test": session.check_overflow,
            "failed move": fail,
        }[last]()
        assert promises.call_args.args == (10,)
        assert emitting(session)


def test_a_procedure_is_refused_inside_a_block_whose_beam_is_off(session, tmp_path):
    with session.beam():
        session.beam_off()
        with pytest.raises(px3ctl.InputError, match="outside"):
            px3ctl.scan(quick(), tmp_path, instrument=session)
        with pytest.raises(px3ctl.BeamError, match="switched off"), session.beam():
            pass
        with pytest.raises(px3ctl.BeamError, match="switched off"):
            session.acquire(1)
        session.beam_on()  # an explicit request
        assert session.acquire(1).any()
    assert not emitting(session)


def test_a_beam_off_during_a_manual_move_stands(session, switch_on, mocker):
    stage = session.instrument.stage
    stage.needs_beam_off = True
    move = stage._move
    mocker.patch.object(stage, "_move", lambda into_beam: (session.beam_off(), move(into_beam)))
    with session.beam(), pytest.raises(px3ctl.BeamError, match="switched off"):
        session.sample(1)
    assert switch_on.call_count == 1


def test_a_manual_move_that_fails_leaves_the_beam_off(session, switch_on, mocker):
    stage = session.instrument.stage
    stage.needs_beam_off = True
    mocker.patch.object(stage, "_move", side_effect=px3ctl.Cancelled("the operator did not confirm"))
    with session.beam():
        with pytest.raises(px3ctl.Cancelled):
            session.move(True)
        assert session._beam.state.name == "OFF"
        session.apply(replace(PLAN, count_mode="NPI"))
        with pytest.raises(px3ctl.BeamError):
            session.flats(1)
    assert switch_on.call_count == 1


def test_beam_off_from_another_thread_spoils_the_frame_in_progress(session, mocker):
    scene = session.instrument.detector.scene
    expose = scene.expose

    def interrupted(*arguments):
        other = threading.Thread(target=session.beam_off)
        other.start()
        other.join()
        assert not emitting(session)
        return expose(*arguments)

    mocker.patch.object(scene, "expose", interrupted)
    shots = []
    with session.beam(), pytest.raises(px3ctl.BeamError, match="switched off"):
        session.stream(3, shots.append)
    assert [shot.good for shot in shots] == [False]


def test_beam_off_does_not_wait_for_a_thread_that_is_switching_on(session, mocker):
    source = session.instrument.source
    switch_on = source._switch_on
    switch_off = source._switch_off
    lit = threading.Event()
    darkened = threading.Event()
    waited = []

    def slow_on():
        switch_on()
        lit.set()
        waited.append(darkened.wait(30))

    mocker.patch.object(source, "_switch_on", slow_on)
    mocker.patch.object(source, "_switch_off", lambda: (switch_off(), darkened.set()))
    other = threading.Thread(target=lambda: (lit.wait(), session.beam_off()))
    other.start()
    with pytest.raises(px3ctl.BeamError):
        session.beam_on()
    other.join()
    assert (waited, emitting(session), session.beam_is_on) == ([True], False, False)


def test_flats_need_a_confirmed_beam_not_merely_an_unconfirmed_beam_off(session, mocker):
    session.beam_on()
    mocker.patch.object(
        session.instrument.source, "_switch_off", side_effect=px3ctl.CommunicationError("lost")
    )
    with pytest.raises(px3ctl.CommunicationError):
        session.beam_off()
    assert session.beam_is_on
    for take in (session.flats, session.acquire):
        with pytest.raises(px3ctl.BeamError):
            take(1)
    mocker.stopall()


def test_a_beam_that_someone_else_switched_on_is_not_adopted(session):
    session.instrument.source._switch_on()
    with pytest.raises(px3ctl.BeamError, match="not ready"), session.beam():
        pass


@pytest.mark.parametrize(
    ("kv", "ua", "strayed"), [(51, 15, False), (52, 14, True), (48, 14, True), (50, 16, True)]
)
def test_an_output_more_than_one_unit_off_is_a_trip(session, kv, ua, strayed):
    with session.beam():
        session.instrument.source._presets = SourceSettings(kv, ua)
        if strayed:
            with pytest.raises(px3ctl.BeamError, match=f"strayed to {kv} kV"):
                session.flats(1)
        else:
            session.flats(1)
        assert emitting(session) != strayed


def test_an_overflow_test_that_is_cut_short_does_not_leave_its_exposure_in_force(session):
    with session.beam():
        door(session)
        with pytest.raises(px3ctl.BeamError):
            session.check_overflow()
    with session.beam(), pytest.raises(px3ctl.InputError, match="cut short"):
        session.flats(1)


def test_beam_time_counts_only_emission(session):
    session.wait(100)
    for _ in range(2):
        with session.beam():
            session.wait(8)
        session.wait(100)
    assert session.beam_time_s == pytest.approx(2 * (8 + session.config.source.settle_s), abs=0.3)
