"""Random calls, faults and signals on the public Session, with the real driver and the simulated tube.

The tube's own record of commands is the judge. Only the public interface is used.
"""

import signal
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import px3ctl
from px3ctl import signals
from px3ctl.hal import Context, Frame, Instrument, PhotonCountingDetector, SampleStage, VirtualClock
from px3ctl_drivers.hamamatsu import HamamatsuSource
from px3ctl_simulators.truth import Truth
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.tube import Tube

SETTINGS = px3ctl.Settings(voltage_kv=50, current_ua=100, exposure_s=0.1, low_kev=33, high_kev=38)
CHANGES = [{}, {"count_mode": "NPI"}, {"count_mode": "Normal"}, {"voltage_kv": 60}, {"high_kev": 40}]
EVENTS = ["door", "door", "overload", "stop at the unit", "beam_off", "SIGINT", "SIGTERM", "SIGHUP"]
MOMENTS = ["exposure", "move", "autocalibration"]


class Port:
    """A serial line to the tube, with no delay."""

    def __init__(self, answer):
        self.answer = answer
        self.pending = b""

    def write(self, data):
        self.pending += self.answer(data.decode().rstrip("\r")).encode() + b"\r"

    def read(self, size):
        data = self.pending
        self.pending = b""
        return data

    def fileno(self):
        raise OSError

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass


class Detector(PhotonCountingDetector):
    """A pixel counts 1 only if the tube emitted throughout."""

    def __init__(self, context, machine):
        super().__init__(context)
        self.machine = machine
        self.ids = iter(range(10**6))

    def _prepare(self, mode):
        assert not self.machine.tube.emitting
        self.machine.passing("autocalibration")

    def _apply(self, settings):
        return settings

    def _frames(self, count):
        for _ in range(count):
            lit = self.machine.tube.emitting
            self.machine.passing("exposure")
            lit = lit and self.machine.tube.emitting
            yield Frame(np.full(self.spec.frame_shape, lit, np.uint16), next(self.ids))


class Stage(SampleStage):
    def __init__(self, context, machine, manual):
        super().__init__(context)
        self.machine = machine
        self.needs_beam_off = manual
        self.inside = False

    def sample_in(self):
        return self.inside

    def _move(self, into_beam):
        assert not (self.needs_beam_off and self.machine.tube.emitting)
        self.machine.passing("move")
        self.inside = into_beam


class SessionMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.resources = ExitStack()
        self.blocks = []
        self.requested = False  # by the outermost block, and not ended by anything since
        self.terminated = False
        self.armed = {}
        self.unasked = 0
        self.tube = None

    @initialize(manual=st.booleans())
    def connect(self, manual):
        enter = self.resources.enter_context
        folder = enter(tempfile.TemporaryDirectory())
        keys = {
            "source": {"settle_s": 0.05, "options": {"port": folder}},
            "detector": {"rows": 1, "columns": 2},
        }
        clock = VirtualClock()
        clock.speed = 1e12  # keeps the auto-stop, which counts real seconds, out of the picture
        context = Context(px3ctl.load_instrument(keys), clock)
        self.faults = Faults()
        self.tube = Tube(context.config.source, Truth(), clock, self.faults)
        devices = Instrument(
            context, HamamatsuSource(context), Detector(context, self), Stage(context, self, manual)
        )
        enter(mock.patch("serial.serial_for_url", return_value=Port(self.hear)))
        enter(mock.patch("px3ctl_drivers.hamamatsu.link._QUIET_S", 0))
        # Its polls come at no fixed place.
        enter(mock.patch("px3ctl_drivers.hamamatsu.source.KeepAlive.start"))
        enter(mock.patch("px3ctl.api.acquire.build_instrument", return_value=devices))
        for number, handler in ((signal.SIGINT, signal.default_int_handler), (signal.SIGHUP, signal.SIG_DFL)):
            self.resources.callback(signal.signal, number, signal.signal(number, handler))
        self.session = enter(px3ctl.connect(keys))
        self.session.apply(SETTINGS)

    def hear(self, command):
        if command == "XON" and (self.terminated or not self.requested):
            self.unasked += 1
        return self.tube.answer(command)

    def passing(self, moment):
        if moment in self.armed:
            self.happen(self.armed.pop(moment))

    def happen(self, event):
        if event.startswith("SIG"):
            self.terminated |= event != "SIGINT"
            signal.raise_signal(getattr(signal, event))
        elif event == "beam_off":
            self.requested = False
            other = threading.Thread(target=self.session.beam_off)
            other.start()
            other.join()
        elif self.tube.emitting:
            self.requested = False
            if event == "stop at the unit":
                self.tube.answer("XOF")
                return
            self.faults.inject("overload" if event == "overload" else "interlock")
            self.faults.clear("interlock")
            self.faults.clear("overload")
            self.tube.answer("RST")

    @contextmanager
    def caught(self):
        """The script catches everything, and goes on."""
        try:
            yield
        except (px3ctl.Px3Error, KeyboardInterrupt):
            return

    @rule()
    def enter_block(self):
        if not self.blocks:
            self.requested = True
        block = self.session.beam()
        with self.caught():
            block.__enter__()
            self.blocks.append(block)
            assert self.tube.emitting
        self.requested &= bool(self.blocks)

    @precondition(lambda self: self.blocks)
    @rule(failing=st.booleans())
    def leave_block(self, failing):
        error = ZeroDivisionError() if failing else None
        with self.caught():
            self.blocks.pop().__exit__(error and type(error), error, None)
        self.requested &= bool(self.blocks)

    @rule(change=st.sampled_from(CHANGES))
    def apply(self, change):
        with self.caught():
            actual = self.session.apply(replace(SETTINGS, **change))
            assert self.tube.answer("SVI") == f"SVI {actual.voltage_kv} {actual.current_ua}"

    @rule(into_beam=st.booleans())
    def move(self, into_beam):
        with self.caught():
            self.session.move(into_beam)

    @rule(name=st.sampled_from(["flats", "sample"]))
    def take(self, name):
        with self.caught():
            assert getattr(self.session, name)(2).all()

    @rule()
    def stream(self):
        shots = []
        with self.caught():
            self.session.stream(2, shots.append)
        assert all(shot.counts.all() for shot in shots if shot.good and self.blocks)

    @rule()
    def wait(self):
        with self.caught():
            self.session.wait(1.5)

    @precondition(lambda self: self.tube and not self.tube.emitting)
    @rule()
    def someone_changes_the_presets(self):
        self.tube.answer("HIV 70")

    @rule(event=st.sampled_from(EVENTS))
    def now(self, event):
        with self.caught():
            self.happen(event)

    @rule(event=st.sampled_from(EVENTS), moment=st.sampled_from(MOMENTS))
    def later(self, event, moment):
        self.armed[moment] = event

    @invariant()
    def emits_only_as_asked(self):
        assert self.unasked == 0
        if self.tube and (self.terminated or not self.requested):
            assert not self.tube.emitting

    def teardown(self):
        with self.resources:
            while self.blocks:
                self.leave_block(failing=False)
        signals._process.terminated_by = ""
        assert not (self.tube and self.tube.emitting)


TestSession = SessionMachine.TestCase
TestSession.settings = settings(
    max_examples=120, stateful_step_count=25, suppress_health_check=list(HealthCheck)
)
