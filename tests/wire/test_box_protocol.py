"""The direct driver's decoder, commands and parsers, without a socket."""

import gzip
import math
from ipaddress import IPv4Address

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from px3ctl.errors import FrameError
from px3ctl.hal import DetectorSettings
from px3ctl_drivers.pixirad_box.packets import Decoder, Dialect, Packets, Survey, counts_by_code
from px3ctl_drivers.pixirad_box.status import parse_alarms, parse_status
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.cooling import Climate
from px3ctl_simulators.wire import packets as simulated

HOST = "127.0.0.1"
PER_IMAGE = 90
LABELLED = Dialect(PER_IMAGE, PER_IMAGE, counts_slots=True, marks_high=True)
STATUS = (
    "DETECTOR 2001\nREAD_HV_CURRENT 0.4\nREAD_TCOLD -25.5 °C\nREAD_THOT 22\nREAD_BOX_TEMP 24.0°C\n"
    "READ_BOX_HUM 0.3 %\nREAD_PELTIER_PWR 55\nREAD_HV 350\n"
)


def arrived(datagrams, lengths=1448, sender=HOST):
    datagrams = np.array(datagrams, np.uint8).reshape(-1, 1448)
    count = len(datagrams)
    return Packets(datagrams, np.resize(lengths, count), np.full(count, int(IPv4Address(sender))), HOST)


def decoded(decoder, data, shape):
    counts = np.empty(shape, np.uint16)
    decoder.decode(np.ascontiguousarray(data), counts)
    return counts


def test_the_frame_that_the_real_ioc_decoded_is_reproduced(measured_data):
    folder = measured_data / "box-frame"
    datagrams = np.frombuffer(gzip.decompress((folder / "payloads.bin.gz").read_bytes()), np.uint8)
    wanted = np.load(folder / "decoded.npz")["array"]
    packets = arrived(np.random.default_rng(0).permutation(datagrams.reshape(1080, 1448)))
    (frame,) = Dialect(540, 540, counts_slots=True, marks_high=True).frames(packets, 1)
    for image, pixels in zip(frame, wanted, strict=True):
        np.testing.assert_array_equal(decoded(Decoder(402, 1024), packets.data(image), (402, 1024)).T, pixels)
        np.testing.assert_array_equal(simulated.encode(pixels), packets.data(image))


def test_the_commands_are_those_of_the_real_ioc(measured_data):
    sent = (measured_data / "box-frame" / "commands.txt").read_text().splitlines()
    ours = [
        commands.FIRMWARE,
        commands.AUTOCALIBRATE,
        commands.unit_constants([0, 0, 7, 7, 3, 7]),
        commands.thresholds(DetectorSettings(10, 15, 1, "Normal", 5), 1850),
        *(commands.thresholds(DetectorSettings(33.2, 38, 1, mode, 4), 1850) for mode in ("NPI", "NPISUM")),
        commands.sequence(3, 0.05, automatic_bias=True),
        commands.cooler_and_bias(-30, cooling=False, bias_v=350, bias_on=True),
        commands.cooler_and_bias(-30, cooling=True, bias_v=400, bias_on=False),
    ]
    assert [line for line in ours if line not in sent] == []


def test_known_codes_and_exposures():
    assert counts_by_code()[[0, 1, 3, 7, 16383, 32766, 13269, 16384, 32767]].tolist() == [
        *(0, 1, 2, 3, 14, 15, 1000, 32766, 0)
    ]
    assert commands.sequence(1, 1.001, automatic_bias=False) == "DAQ:! LOOP 1 1001 0 2COL INT UNMOD STDHV"


@pytest.mark.parametrize(("rows", "columns"), [(402, 1024), (402, 512), (7, 250)])
def test_the_decoder_undoes_the_simulators_encoder(rows, columns):
    pixels = np.random.default_rng(0).integers(32767, size=(columns, rows), dtype=np.uint16)
    data = simulated.encode(pixels)
    assert len(data) == Decoder(rows, columns).packets
    np.testing.assert_array_equal(decoded(Decoder(rows, columns), data, (rows, columns)).T, pixels)
    np.testing.assert_array_equal(simulated.decode(data, pixels.shape), pixels)


def sequence(frames, first_slot=0, dialect=LABELLED):
    """Datagrams whose data say which image and packet they are."""
    datagrams = np.zeros((2 * frames, PER_IMAGE, 1448), np.uint8)
    images = np.arange(2 * frames)[:, None]
    datagrams[:, :, 0] = np.where(images % 2 == 0, 0x80 * dialect.marks_high, 0)
    datagrams[:, :, 1] = (first_slot + images * dialect.counts_slots) % 256
    datagrams[:, :, 3] = np.arange(PER_IMAGE) % dialect.id_period
    datagrams[:, :, 4] = images
    datagrams[:, :, 5] = np.arange(PER_IMAGE)
    return datagrams.reshape(-1, 1448)


def frame_numbers(packets, frames):
    """Fails unless each frame has exactly its own packets, in order."""
    numbers = []
    for frame in frames:
        number = int(packets.data(frame.high)[0, 0]) // 2
        for image, own in ((frame.high, 2 * number), (frame.low, 2 * number + 1)):
            assert packets.data(image)[:, :2].tolist() == [[own, packet] for packet in range(PER_IMAGE)]
        numbers.append(number)
    return numbers


places = st.integers(0, 6 * PER_IMAGE - 1)
damage = st.tuples(
    st.lists(st.tuples(places, st.sampled_from([1, 2, 45, 50, PER_IMAGE])), max_size=2),
    st.lists(places, max_size=4),
    st.lists(st.tuples(places, st.integers(1, 40)), max_size=4),
)


def damaged_order(lost_runs, doubled, delayed):
    lost = {place for first, length in lost_runs for place in range(first, first + length)}
    delays = dict(delayed)
    kept = [place for place in [*range(6 * PER_IMAGE), *doubled] if place not in lost]
    return lost, sorted(kept, key=lambda place: place + delays.get(place, 0) * 1.01)


@settings(max_examples=150)
@given(damage, st.sampled_from([0, 7, 252, 255]))
def test_labelled_packets_give_exactly_the_frames_that_lost_nothing(damage, first_slot):
    lost, order = damaged_order(*damage)
    packets = arrived(sequence(3, first_slot)[order])
    spoilt = {place // (2 * PER_IMAGE) for place in lost}
    assert frame_numbers(packets, LABELLED.frames(packets, 3)) == sorted({0, 1, 2} - spoilt)


@settings(max_examples=150)
@given(damage, st.sampled_from([45, PER_IMAGE]), st.booleans(), st.booleans())
def test_no_dialect_gives_a_wrong_frame(damage, id_period, counts_slots, marks_high):
    dialect = Dialect(PER_IMAGE, id_period, counts_slots, marks_high)
    lost, order = damaged_order(*damage)
    packets = arrived(sequence(3, 254, dialect)[order])
    numbers = frame_numbers(packets, dialect.frames(packets, 3))
    if not lost and order == sorted(order):
        assert numbers == [0, 1, 2]


@given(st.lists(st.tuples(places, st.binary(min_size=4, max_size=4)), max_size=20))
def test_datagrams_with_any_labels_never_pass_for_part_of_a_frame(intruders):
    datagrams = list(sequence(3))
    for place, labels in intruders:
        datagrams.insert(place, np.frombuffer(labels + b"\xee" * 1444, np.uint8))
    packets = arrived(datagrams)
    assert set(frame_numbers(packets, LABELLED.frames(packets, 3))) <= {0, 1, 2}
    try:
        assert Survey([packets, packets], 3 * PER_IMAGE).dialect().image_packets
    except FrameError as error:
        assert "firmware" in str(error)


def test_a_copy_with_other_data_spoils_its_image():
    datagrams = sequence(2)
    forged = datagrams[5].copy()
    forged[700] = 1
    packets = arrived([*datagrams, forged])
    assert frame_numbers(packets, LABELLED.frames(packets, 2)) == [1]


def test_colours_of_two_frames_are_never_paired():
    packets = arrived(np.delete(sequence(2), slice(PER_IMAGE, 3 * PER_IMAGE), axis=0))
    assert LABELLED.frames(packets, 2) == []


@pytest.mark.parametrize(
    ("keys", "tag", "words"),
    [
        ({"sender": "127.0.0.2"}, 0, "came from 127.0.0.2"),
        ({"lengths": 1000}, 0, "such as 1000 bytes"),
        ({}, 0x40, "tag of no image"),
        ({}, 0x20, "tag of no image"),
    ],
)
def test_what_is_no_image_of_our_box_is_set_aside_and_named(keys, tag, words):
    datagrams = sequence(1)
    datagrams[:, 0] |= tag
    packets = arrived(datagrams, **keys)
    assert LABELLED.frames(packets, 1) == [] and words in packets.tally(180)


def test_a_status_is_read_by_whole_keys():
    status = parse_status(STATUS.encode("latin-1"))
    assert status == (Climate(-25.5, 22, 24, 0.3, 350), 55)
    assert status.climate.dew_point_c == pytest.approx(-47.03, abs=0.01)
    assert Climate(-25, 22, 24, -0.1, 350).dew_point_c == -math.inf
    alarms = b"BOX 1022 ALARMS\nTHOT_ALARM_STATUS OFF\r\nHUMIDITY_ALARM_STATUS ON"
    assert parse_alarms(alarms) == {"THOT": "OFF", "HUMIDITY": "ON"}


@pytest.mark.parametrize("wrong", ["nan", "", "-25,5", "2e1", "1.2.3", "999", "x"])
def test_a_reading_that_is_no_plain_number_is_refused(wrong):
    with pytest.raises(ValueError, match=r"READ_TCOLD|impossible"):
        parse_status(STATUS.replace("-25.5", wrong).encode())


@given(
    values=st.lists(st.integers(0, 9999).map(lambda number: number / 100), min_size=5, max_size=5),
    order=st.permutations(range(6)),
    end=st.sampled_from(["\n", "\r\n"]),
    unit=st.sampled_from(["", " °C", "%", " V"]),
    suffix=st.sampled_from(["", "_DONE"]),
    encoding=st.sampled_from(["latin-1", "utf-8"]),
)
def test_any_layout_of_a_status_gives_its_values(values, order, end, unit, suffix, encoding):
    keys = ["READ_TCOLD", "READ_THOT", "READ_BOX_TEMP", "READ_BOX_HUM", "READ_HV", "READ_HV_CURRENT"]
    lines = [f"{key}{suffix} {value}{unit}" for key, value in zip(keys, [*values, 7], strict=True)]
    datagram = end.join(lines[index] for index in order).encode(encoding) + b"\0"
    assert parse_status(datagram).climate == Climate(*values)


@settings(max_examples=300)
@given(st.integers(0, len(STATUS)), st.integers(0, 9), st.binary(max_size=12))
def test_a_garbled_status_is_refused_or_plausible(place, cut, noise):
    whole = STATUS.encode("latin-1")
    datagram = whole[:place] + noise + whole[place + cut :]
    assert set(parse_alarms(datagram).values()) <= {"ON", "OFF", "DISABLED"}
    try:
        assert parse_status(datagram).climate.is_plausible
    except ValueError as error:
        assert str(error).startswith("it has")
