"""The source driver against literal bytes of the documented protocol. No simulator takes part."""

from contextlib import contextmanager

import pytest

from px3ctl.config.instrument import load_instrument
from px3ctl.errors import BeamError, CommunicationError, DeviceError
from px3ctl.hal import Context, SourceSettings, SourceState, VirtualClock
from px3ctl_drivers.hamamatsu import HamamatsuSource

OPEN = [(b"\r", b"ERR 0 NOC\r"), (b"TYP\r", b"TYP L12161-07\r")]
RESYNC = (b"?\r", b"ERR 0 NOC\r")


def sar(status, kv=0, ua=0):
    return b"SAR\r", b"SAR %d %d %d 0 0 0 0\r" % (status, kv, ua)


def echo(*commands):
    return [(command + b"\r", command + b"\r") for command in commands]


def presets(kv, ua, focus=0):
    return [(b"SVI\r", b"SVI %d %d\r" % (kv, ua)), (b"SCF\r", b"SCF %d\r" % focus)]


CONFIGURE = [*presets(40, 10), *echo(b"HIV 50", b"CUR 14"), *presets(50, 14)]
ARM = [sar(2), sar(2), *presets(50, 14), *echo(b"AST 3")]
OFF = [*echo(b"XOF"), sar(2)]


class ScriptedPort:
    def __init__(self, script):
        self.script, self.pending = list(script), b""

    def write(self, data):
        assert self.script, f"unexpected {data!r}"
        expected, reply = self.script.pop(0)
        assert data == expected
        self.pending += reply

    def read(self, size):
        data, self.pending = self.pending[:size], self.pending[size:]
        return data

    def fileno(self):
        raise OSError

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass


@pytest.fixture
def transcript(mocker, tmp_path):
    mocker.patch("px3ctl_drivers.hamamatsu.source.KeepAlive.start")  # its polls come at no fixed place

    @contextmanager
    def play(*script, opening=OPEN):
        port = ScriptedPort([*opening, *script])
        opened = mocker.patch("serial.serial_for_url", return_value=port)
        keys = {"source": {"options": {"port": str(tmp_path / "tty"), "timeout_s": 0.02}}}
        source = HamamatsuSource(Context(load_instrument(keys), VirtualClock()))
        try:
            source.connect()
            yield source
        finally:
            source.close()
        assert port.script == []
        assert opened.call_args.args[1] == 38400 and opened.call_args.kwargs["exclusive"]

    return play


def test_a_whole_exposure(transcript):
    on = [*echo(b"XON"), sar(3, 5, 1)]
    ramp = [sar(3, 31, 9), sar(3, 50, 14)]
    with transcript(*CONFIGURE, *ARM, *on, *ramp, *OFF, sar(2)) as source:
        source.configure(SourceSettings(50, 14))
        source.beam_on()
        assert source.wait_settled().voltage_kv == 50
        source.beam_off()


def test_closing_switches_off_what_it_switched_on(transcript):
    with transcript(*CONFIGURE, *ARM, *echo(b"XON"), sar(3), *OFF) as source:
        source.configure(SourceSettings(50, 14))
        source.beam_on()


@pytest.mark.parametrize(
    ("old", "new", "commands"),
    [
        ((40, 250, 0), (150, 66, 0), [b"CUR 66", b"HIV 150"]),
        ((150, 66, 0), (40, 250, 0), [b"HIV 40", b"CUR 250"]),
        ((50, 200, 0), (150, 500, 2), [b"CFS 2", b"HIV 150", b"CUR 500"]),
        ((150, 500, 2), (60, 500, 1), [b"HIV 60", b"CFS 1"]),
        ((50, 14, 0), (50, 14, 0), []),
    ],
)
def test_no_intermediate_setting_exceeds_the_power_limit(transcript, old, new, commands):
    with transcript(*presets(*old), *echo(*commands), *presets(*new)) as source:
        source.configure(SourceSettings(*new[:2], ("small", "middle", "large")[new[2]]))


@pytest.mark.parametrize(
    ("code", "advice"),
    [(10, "present status"), (20, "out of range"), (30, "maximum set on the unit"), (40, "power_w")],
)
def test_each_refusal_says_what_to_do(transcript, code, advice):
    with (
        transcript(*presets(40, 14), (b"HIV 50\r", b"ERR %d HIV\r" % code)) as source,
        pytest.raises(DeviceError, match=f"`HIV 50` with ERR {code}.*{advice}"),
    ):
        source.configure(SourceSettings(50, 14))


@pytest.mark.parametrize(
    ("code", "state", "advice"),
    [
        (0, SourceState.NEEDS_WARM_UP, "px3ctl warm-up"),
        (1, SourceState.WARMING_UP, "wait"),
        (4, SourceState.OVERLOAD, "px3ctl reset-overload"),
        (6, SourceState.SELF_TEST, "90 s"),
    ],
)
def test_each_status_says_what_to_do(transcript, code, state, advice):
    with transcript(sar(code)) as source:
        status = source.status()
    assert status.state is state and advice in status.detail


@pytest.mark.parametrize(
    ("reply", "advice"),
    [
        (b"0 1 0 0", "interlock is open; close"),
        (b"0 0 1 0", "preheating; wait"),
        *((b"%d 0 0 0" % code, "defective") for code in (3, 4)),
        (b"200 0 0 0", "fan"),
        *((b"%d 0 0 0" % code, "supply voltage") for code in (201, 202, 208)),
        *((b"%d 0 0 0" % code, "internal circuit") for code in (203, 204, 206, 207)),
        (b"209 0 0 0", "temperature"),
        (b"77 0 0 0", "hardware error 77"),
    ],
)
def test_each_obstacle_says_what_to_do(transcript, reply, advice):
    with transcript(sar(5), (b"SNR\r", b"SNR " + reply + b"\r")) as source:
        assert advice in source.status().detail


@pytest.mark.parametrize(
    "reply", [b"", b"SAR 3 5", b"S\xffR 3 50 14 0 0 0 0\r", b"SAR 3 50 14\r", b"SVI 50 14\r", b"ERR 0 NOC\r"]
)
def test_resynchronises_after_a_bad_reply(transcript, reply):
    with transcript((b"SAR\r", reply), RESYNC, sar(2)) as source:
        assert source.status().state is SourceState.READY


def test_a_late_reply_is_not_taken_for_the_next(transcript):
    with transcript((b"SAR\r", b""), (b"?\r", b"SAR 3 50 14 0 0 0 0\rERR 0 NOC\r"), sar(2)) as source:
        assert source.status().state is SourceState.READY


def test_gives_up_on_a_silent_line(transcript):
    with (
        transcript((b"SAR\r", b""), (b"?\r", b""), (b"?\r", b"")) as source,
        pytest.raises(CommunicationError, match="no reply to `SAR`"),
    ):
        source.status()


def test_an_unanswered_xon_that_took_effect_is_not_repeated(transcript):
    with transcript(*CONFIGURE, *ARM, (b"XON\r", b""), RESYNC, sar(3), *OFF) as source:
        source.configure(SourceSettings(50, 14))
        source.beam_on()


def test_an_unanswered_xon_without_effect_is_not_repeated(transcript, mocker):
    mocker.patch("px3ctl_drivers.hamamatsu.source._STATUS_LAG_S", 0)
    with transcript(*CONFIGURE, *ARM, (b"XON\r", b""), RESYNC, sar(2), *OFF) as source:
        source.configure(SourceSettings(50, 14))
        with pytest.raises(BeamError, match="never repeated"):
            source.beam_on()


def test_does_not_emit_without_the_auto_stop(transcript):
    with transcript(*CONFIGURE, *ARM[:-1], (b"AST 3\r", b"ERR 20 AST\r")) as source:
        source.configure(SourceSettings(50, 14))
        with pytest.raises(DeviceError, match="AST 3"):
            source.beam_on()


def test_xof_goes_out_at_once_on_a_line_that_is_out_of_step(transcript):
    silence = [(b"SAR\r", b""), (b"?\r", b""), (b"?\r", b"")]
    with transcript(*silence, (b"?\r", b""), (b"XOF\r", b""), RESYNC, *OFF, sar(2)) as source:
        with pytest.raises(CommunicationError):
            source.status()
        source.beam_off()


def test_a_beam_that_stays_on_is_reported(transcript, mocker):
    mocker.patch("px3ctl_drivers.hamamatsu.source._STATUS_LAG_S", 0)
    with (
        transcript(*echo(b"XOF"), sar(3), sar(3)) as source,
        pytest.raises(BeamError, match="STILL EMITTING"),
    ):
        source.beam_off()


def test_another_model_can_be_switched_off_but_not_on(transcript):
    opening = [OPEN[0], (b"TYP\r", b"TYP L9421-02\r")]
    with transcript((b"XOF\r", b"ERR 10 XOF\r"), sar(2), sar(2), opening=opening) as source:
        source.beam_off()
        for action in (lambda: source.configure(SourceSettings(50, 14)), lambda: source.warm_up(print)):
            with pytest.raises(DeviceError, match=r"L9421-02.*expected L12161-07"):
                action()


def test_warm_up(transcript):
    start = [sar(0), *echo(b"AST 3", b"WUP"), sar(1)]
    steps = [sar(1), (b"SWS\r", b"SWS 2 0\r"), sar(1), (b"SWS\r", b"SWS 2 3\r"), sar(2)]
    shares = []
    with transcript(*start, *steps, *OFF, (b"SWE\r", b"SWE 0\r")) as source:
        source.warm_up(shares.append)
    assert shares == [0, 0.5, 1]


def test_self_test_that_was_stopped_is_not_reported_complete(transcript):
    script = [sar(2), *echo(b"AST 3", b"TSF"), sar(6), sar(6), sar(2), *OFF, (b"ZTE\r", b"ZTE 0\r")]
    with transcript(*script) as source, pytest.raises(BeamError, match="ended early"):
        source.self_test(lambda share: None)


def test_reset_is_sent_only_in_overload(transcript):
    with transcript(sar(4), *echo(b"RST"), sar(2), sar(2)) as source:
        source.reset_overload()
        with pytest.raises(BeamError, match="no overload"):
            source.reset_overload()
