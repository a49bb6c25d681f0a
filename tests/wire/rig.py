"""Simulated servers that outlive the drivers, so that a test can see how things were left."""

import time
from contextlib import contextmanager

import tomlkit

from px3ctl.acquisition.session import Session
from px3ctl.config.experiment import load_experiment
from px3ctl.config.instrument import load_instrument
from px3ctl.config.settings import Settings
from px3ctl.hal import Clock, Context, build_instrument
from px3ctl_simulators.wire import Servers

SETTINGS = Settings(voltage_kv=50, current_ua=140, exposure_s=0.2, low_kev=33.0, high_kev=38.0)
SPEED = 100
EXPERIMENT = {
    "sample": {
        "name": "pair",
        "contrast": ["barium", "iodine"],
        "materials": {
            "barium": {"thickness_mm": 1.0, "components_g_cm3": {"BaSO4": 0.46, "H2O": 0.90}},
            "iodine": {"thickness_mm": 1.0, "components_g_cm3": {"KI": 0.30, "H2O": 0.92}},
        },
    },
    "search": {
        "voltage_kv": [50],
        "threshold_kev": {"min": 33, "max": 38, "step": 5},
        "current_ua": 100,
        "exposure_s": 1.0,
    },
    "acquisition": {"flat_frames": 2, "sample_frames": 3},
}


def eventually(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return result


class Rig:
    def __init__(self, servers, rows):
        self.servers, self.faults, self.tube = servers, servers.faults, servers.tube
        self.keys = {"simulated": True, **servers.devices(Clock())}
        self.keys["detector"]["rows"] = rows
        self.exposures = {}
        """The true conditions and pixels of each array, by unique id."""
        servers.sensor.on_array = self._note

    def _note(self, unique_id, array):
        self.exposures[unique_id] = self.servers.sensor.conditions, array.transpose(0, 2, 1)

    def options(self, role, **options):
        self.keys[role]["options"].update(options)

    def file(self, folder):
        path = folder / "instrument.toml"
        path.write_text(tomlkit.dumps(self.keys))
        return str(path)

    def build(self, **context):
        return build_instrument(Context(load_instrument(self.keys), **context))

    @contextmanager
    def device(self, role):
        device = getattr(self.build(), role)
        try:
            device.connect()
            yield device
        finally:
            device.close()

    @contextmanager
    def session(self, **context):
        with self.build(**context) as instrument:
            session = Session(instrument)
            session.apply(SETTINGS)
            yield session

    def sent(self, *names):
        """The commands with these names that the tube has heard, in order."""
        return [command for command in list(self.tube.commands) if command[:3] in names]

    def written(self, *names):
        return [write for write in list(self.servers.camera.writes) if write[0] in names]


@contextmanager
def running(*faults, rows=8, truth=None, experiment=EXPERIMENT, **wire):
    faults = [{"kind": fault} if isinstance(fault, str) else fault for fault in faults]
    simulator = {"driver": "sim-wire", "wire": {"speed": SPEED, "faults": faults, **wire}, **(truth or {})}
    config = load_instrument({"simulator": simulator, "detector": {"rows": rows}})
    with Servers(Context(config, experiment=load_experiment(experiment))) as servers:
        yield Rig(servers, rows)
