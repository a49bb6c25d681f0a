"""Clients that share no code with px3ctl use the simulated IOC."""

import os
import subprocess
import sys
import tomllib

import pytest

from support import PHANTOM

CLIENT = """
from bluesky import RunEngine
from bluesky.plans import count, scan
from ophyd import Component, EpicsMotor, ImagePlugin, PixiradDetector, SingleTrigger

class Detector(SingleTrigger, PixiradDetector):
    image = Component(ImagePlugin, "image1:")

motor = EpicsMotor("PX3SIM:m1", name="motor")
detector = Detector("PX3SIM:", name="detector")
for device in (motor, detector):
    device.wait_for_connection(timeout=30)
detector.cam.array_counter.kind = "normal"
events = []
engine = RunEngine()
engine.subscribe(lambda name, event: events.append(event["data"]), "event")
engine(count([detector], 2))
engine(scan([detector], motor, 1, 3, 3))
print([event.get("motor") for event in events], detector.cam.array_counter.get(), motor.egu)
"""


def test_ophyds_motor_and_detector_connect_to_simulate_and_count(tmp_path):
    pytest.importorskip("ophyd")
    instrument = tmp_path / "instrument.toml"
    instrument.write_text("detector.rows = 8\nsimulator.wire.speed = 20\n")
    command = [sys.executable, "-m", "px3ctl", "simulate", str(PHANTOM), "--instrument", str(instrument)]
    with (
        (tmp_path / "served.toml").open("w") as served,
        subprocess.Popen(command, stdout=served, stderr=subprocess.PIPE, text=True) as server,
    ):
        try:
            assert "Serving" in server.stderr.readline()
            keys = tomllib.loads((tmp_path / "served.toml").read_text())
            environment = os.environ | keys["detector"]["options"]["environment"]
            environment["OPHYD_CONTROL_LAYER"] = "pyepics"
            client = subprocess.run(
                [sys.executable, "-c", CLIENT], env=environment, capture_output=True, text=True, timeout=120
            )
        finally:
            server.terminate()
    assert client.stdout.strip() == "[None, None, 1.0, 2.0, 3.0] 5 mm", client.stderr
