"""What the IOC makes of damaged packets, and that the EPICS driver hands none of it on."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from px3ctl.errors import FrameError
from px3ctl_drivers.pixirad.content import DamageWatch, PacketLayout, colour_order
from px3ctl_drivers.pixirad_common.detector import Lost
from px3ctl_simulators.wire.box import RUNS
from px3ctl_simulators.wire.packets import Image, Listener
from wire.detectors import failures, put, serving, shots_of
from wire.rig import SETTINGS, eventually

ROWS = 100  # three groups of packets
SHAPE = (1024, ROWS)
WHOLE = list(range(135))
GAIN = np.random.default_rng(0).lognormal(0, 0.08, SHAPE)


def without(*lost):
    return [packet for packet in WHOLE if packet not in lost]


def doubled(packet):
    return sorted([*WHOLE, packet])


def swapped(packet):
    return [*WHOLE[:packet], packet + 1, packet, *WHOLE[packet + 2 :]]


def counted(*means, seed=1):
    rng = np.random.default_rng(seed)
    return [rng.poisson(GAIN * mean).astype(np.uint16) for mean in means]


def through_the_ioc(images, orders):
    """`orders` holds the packets that arrive, by the number of the image."""
    listener = Listener(SHAPE)
    gathered = []
    for number, pixels in enumerate(images):
        image = Image(pixels, 0, number, np.arange(135, dtype=np.uint16), None)
        damaged = list(image.datagrams[orders[number]]) if number in orders else None
        gathered += [one.pixels for one in listener.receive(image, damaged, 0.0)]
    return gathered


def examine(images):
    """A forerunner, then the high and low image of each frame."""
    watch = DamageWatch(PacketLayout(ROWS, 1024))
    watch.note(0, images[0])
    frames = enumerate(zip(images[2::2], images[1::2], strict=False), 1)
    return [watch.examine(number, np.stack(colours)) for number, colours in frames]


@pytest.mark.parametrize(
    ("order", "wrong_pixels"),
    [
        (without(100), [0, 1536, 0]),
        (swapped(100), [0, 2304, 0]),
        (doubled(100), [0, 0, 0]),
        ([], [0, 102400]),
    ],
)
def test_the_simulated_ioc_spoils_as_many_pixels_as_the_real_one(order, wrong_pixels):
    images = list(
        np.random.default_rng(0)
        .permutation(np.arange(3 * 102400) % 32767)
        .astype(np.uint16)
        .reshape(3, *SHAPE)
    )
    gathered = through_the_ioc(images, {1: order})
    found = [np.count_nonzero(a != b) for a, b in zip(gathered, images, strict=False)]
    assert found == pytest.approx(wrong_pixels, rel=0.001)


@pytest.mark.parametrize(
    ("order", "delivered"), [(without(89), 3), (without(*range(20, 70)), 3), (doubled(89), 4)]
)
def test_the_simulated_ioc_never_finds_the_start_of_an_image_again(order, delivered):
    images = counted(500, 500, 500, 500)
    gathered = through_the_ioc(images, {0: order})
    assert len(gathered) == delivered
    assert all(np.mean(gathered[-1] == image) < 0.1 for image in images)


@pytest.mark.parametrize("number", [1, 2], ids=["high", "low"])
@pytest.mark.parametrize(("before", "mean"), [(0, 1), (0, 500), (1, 1), (500, 500)])
def test_a_lost_packet_is_found_from_one_count_a_pixel(number, before, mean):
    images = counted(before, mean, mean)
    for order in (without(0), without(100), without(101), without(7, 8, 9), without(133), doubled(44)):
        with pytest.raises(Lost, match="missed a UDP packet"):
            examine(through_the_ioc([*images, *images[1:]], {number: order})[:3])


@pytest.mark.parametrize("number", [1, 2], ids=["high", "low"])
def test_swapped_packets_are_found_by_the_fixed_pattern(number):
    for packet in (0, 50, 101, 130):
        with pytest.raises(Lost, match="out of order"):
            examine(through_the_ioc(counted(0, 200, 200), {number: swapped(packet)}))


@pytest.mark.parametrize("number", [1, 2], ids=["high", "low"])
@pytest.mark.parametrize(("packet", "delay"), [(100, 2), (101, 3), (3, 30), (20, 60)])
def test_a_late_copy_is_found_wherever_it_puts_packets(number, packet, delay):
    order = [*WHOLE[: packet + delay + 1], packet, *WHOLE[packet + delay + 1 :]]
    with pytest.raises(Lost, match="out of order"):
        examine(through_the_ioc(counted(0, 200, 200), {number: order}))


def test_after_ten_frames_the_pattern_is_known_well_enough_for_far_fewer_counts():
    images = counted(0, *[50] * 22)
    for number in (21, 22):
        with pytest.raises(Lost, match="out of order"):
            examine(through_the_ioc(images, {number: swapped(100)}))


def test_a_group_that_was_skipped_unseen_proves_nothing():
    lit = np.ones(SHAPE)
    lit[:, 30:70] = 0
    assert examine(counted(0, lit, lit)) == [False]
    assert examine(counted(0, 0.01, 0.01)) == [True]


def scenes():
    columns, rows = np.indices(SHAPE)
    yield from (0, 0.01, 0.05, 0.3, 5, 20_000)
    yield np.where(rows == 40, 0, 500)  # a dead row
    yield np.where((rows > 20) & (rows < 61), 500, 0)  # a slit
    yield np.where((columns > 500) & (columns < 520), 500, 0)
    yield np.where(np.hypot(columns - 500, rows - 50) < 40, 0, 500)
    yield np.where(columns % 24 < 12, 100, 5000)  # a grid with a packet's pitch
    yield np.where(columns % 32 < 8, 5, 5000)


def test_no_sound_frame_is_refused_whatever_the_scene():
    means = [mean * share for mean in scenes() for share in (1, 0.3, 1, 0.3)]
    assert len(examine(counted(0, *means))) == 24


@pytest.mark.parametrize(
    ("orders", "verdict"), [({}, "right"), ({0: without(89)}, "wrong"), ({0: doubled(44)}, "wrong")]
)
def test_a_narrow_window_shows_a_stream_that_is_out_of_step(orders, verdict):
    high, low = through_the_ioc(counted(500, 500, 1, 0.01, 1, 0.01), orders)[-2:]
    assert colour_order(PacketLayout(ROWS, 1024), np.stack([low, high])) == verdict
    assert colour_order(PacketLayout(ROWS, 1024), np.zeros((2, *SHAPE), np.uint16)) == "unknown"


@pytest.fixture
def ioc():
    with serving("sim-wire", rows=ROWS) as rig:
        yield rig


@pytest.mark.parametrize("fault", ["lost-packet", "swapped-packets"])
def test_a_frame_with_a_wrong_band_is_retaken(ioc, fault, caplog):
    ioc.at_frame(2, fault, packet=100)
    with ioc.session() as session, session.beam():
        shots = shots_of(session, 4)
    assert "near row 24" in caplog.text or "near row 23" in caplog.text  # the band spans both
    assert len(shots) == 4 and all(ioc.conditions_of(shot.counts) for shot in shots)


@pytest.mark.parametrize(
    ("fault", "packet", "frame"),
    [("lost-packet", 89, 1), ("lost-packet", 89, 4), ("doubled-packet", 89, 4), ("doubled-packet", 134, 2)],
)
def test_a_scrambled_stream_stops_this_session_and_the_next_until_the_ioc_restarts(ioc, fault, packet, frame):
    ioc.options("detector", timeout_s=1)
    ioc.at_frame(frame, fault, packet=packet)
    shots = []
    with ioc.session() as session, pytest.raises(FrameError, match="restart the IOC"), session.beam():
        session.stream(8, shots.append)
    assert len(shots) < frame and all(ioc.conditions_of(shot.counts) for shot in shots)
    with ioc.device("detector") as detector:
        assert "restart the IOC" in "".join(failures(detector).values())

    put(ioc, "cam1:Acquire", 0)  # as an operator would
    with pytest.raises(FrameError, match="scrambled"), ioc.session():
        pass
    assert len(ioc.sent("XON")) == 1

    old = ioc.servers.camera
    ioc.faults.inject("ioc-restart")
    assert eventually(lambda: ioc.servers.camera is not old)
    with ioc.session() as session, session.beam():
        assert not failures(session.instrument.detector)
        assert ioc.conditions_of(session.acquire(1)[0])


@pytest.mark.parametrize("had_beam", [False, True])
def test_scrambling_that_begins_in_the_dark_is_found_when_the_beam_comes_on(ioc, had_beam):
    with ioc.session() as session:
        if had_beam:
            with session.beam():
                session.acquire(1)
            session.acquire(1)
        ioc.faults.inject("doubled-packet", 1, packet=89)
        session.acquire(2)
        shots = []
        with pytest.raises(FrameError, match="scrambled"), session.beam():
            session.stream(3, shots.append)
    assert not shots


def test_scrambling_in_an_abandoned_burst_is_found(ioc):
    with ioc.session() as session, session.beam():
        session.acquire(1)
        ioc.at_frame(5, "doubled-packet", packet=89)
        with suppress(ZeroDivisionError):
            session.stream(6, lambda shot: 1 / 0)
        with pytest.raises(FrameError, match="scrambled"):
            session.acquire(1)


def test_colours_that_the_detector_itself_swaps_are_refused(ioc, monkeypatch):
    monkeypatch.setitem(RUNS, "2COL", [(0, 1)])
    ioc.options("detector", retakes=0)
    with ioc.session() as session, pytest.raises(FrameError, match="colours are swapped"), session.beam():
        session.acquire(1)


def test_without_content_tests_scrambling_is_still_found(ioc):
    ioc.options("detector", content_tests=False)
    ioc.at_frame(1, "lost-packet", packet=100)
    ioc.at_frame(2, "doubled-packet", packet=89)
    with ioc.session() as session, session.beam():
        assert ioc.conditions_of(session.acquire(1)[0]) is None
        with pytest.raises(FrameError, match="scrambled"):
            session.acquire(1)


def test_a_sound_stream_is_probed_once_in_the_dark_and_once_with_the_beam(ioc):
    with ioc.session() as session, session.beam():
        session.flats(5)
        session.apply(replace(SETTINGS, low_kev=30.0))
        session.sample(5)
    probes = [line.split()[2:6] for line in ioc.heard("LOOP") if line.split()[3] not in ("10", "200")]
    assert probes == [["1", "30", "0", "1COL0"], ["2", "2", "0", "2COL"]]
