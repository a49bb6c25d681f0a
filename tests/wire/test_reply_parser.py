import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from px3ctl_drivers.hamamatsu.link import BadReply, Refusal, parse_reply

seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
commands = st.sampled_from(["SAR", "SNR", "SVI", "SCF", "SWS", "HIV 50", "CFS 1", "XON", "XOF", "TYP"])
statuses = st.tuples(st.integers(0, 6), st.integers(0, 150), st.integers(0, 500))
words = st.sampled_from(
    ["SAR", "ERR", "NOC", "HIV", "XON", "0", "7", "10", "50", "-1", "1.5", "²", "9" * 5000, ""]
)
lines = st.binary(max_size=30) | st.lists(words, max_size=9).map(lambda parts: " ".join(parts).encode())


def sar(status):
    return b"SAR %d %d %d 0 0 0 0" % status


@seeded
@given(commands, lines)
def test_any_line_is_an_answer_a_refusal_or_a_bad_reply(command, line):
    try:
        values = parse_reply(command, line)
    except BadReply as error:
        assert len(str(error)) < 250
    except Refusal:
        assert line.split()[0] == b"ERR"
    else:
        assert line.decode().split() == [command[:3], *values]


@seeded
@given(statuses, st.sampled_from([b"", b"\r", b"\r\n", b" "]))
def test_a_status_is_read_back(status, ending):
    assert tuple(map(int, parse_reply("SAR", sar(status) + ending)[:3])) == status


@seeded
@given(statuses, st.data())
def test_no_part_of_a_status_passes_for_one(status, data):
    line = sar(status)
    cut = data.draw(st.integers(1, len(line) - 1))
    for part in (line[:cut], line[cut:], line[:cut] + line):
        with pytest.raises(BadReply):
            parse_reply("SAR", part)


@seeded
@given(statuses, st.data(), st.integers(0x80, 0xFF) | st.integers(0, 8))
def test_line_noise_is_noticed(status, data, noise):
    line = bytearray(sar(status))
    line[data.draw(st.integers(0, len(line) - 1))] = noise
    with pytest.raises(BadReply):
        parse_reply("SAR", bytes(line))


@seeded
@given(st.integers(0, 150), st.integers(0, 150))
def test_a_setting_counts_only_if_its_own_value_is_echoed(sent, echoed):
    assert parse_reply(f"HIV {sent}", b"HIV %03d" % sent) == [f"{sent:03d}"]
    if sent != echoed:
        with pytest.raises(BadReply):
            parse_reply(f"HIV {sent}", b"HIV %d" % echoed)


@pytest.mark.parametrize("line", [b"SAR 7 0 0 0 0 0 0", b"SAR -1 0 0 0 0 0 0", b"ERR 10 XON", b"ERR 0 NOC"])
def test_unknown_statuses_and_errors_of_other_commands_are_bad_replies(line):
    with pytest.raises(BadReply):
        parse_reply("SAR", line)
