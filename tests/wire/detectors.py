"""Rigs for either detector driver, which know a frame by its pixels."""

import zlib
from contextlib import closing, contextmanager

import pytest

from px3ctl.config.experiment import load_experiment
from px3ctl.config.instrument import load_instrument
from px3ctl.hal import Context
from px3ctl_drivers.channels import Channels, EpicsOptions
from px3ctl_simulators.wire import Servers
from wire.rig import EXPERIMENT, SPEED, Rig

both_drivers = pytest.mark.parametrize("driver", ["sim-wire", "sim-box"])


class AuditedRig(Rig):
    def __init__(self, servers, rows):
        self.truth = {}
        """The conditions of each exposure, by the checksum of its true pixels."""
        super().__init__(servers, rows)

    def _note(self, unique_id, array):
        super()._note(unique_id, array)
        self.truth[zlib.crc32(array.transpose(0, 2, 1).tobytes())] = self.servers.sensor.conditions

    def conditions_of(self, counts):
        """None for pixels that the sensor never counted."""
        return self.truth.get(zlib.crc32(counts.tobytes()))

    def heard(self, *names):
        """The commands with these names that the box has heard, in order."""
        return [
            line
            for line in list(self.servers.box.commands)
            if line.split()[-1 if "!!" in line else 1] in names
        ]

    def at_frame(self, number, kind, times=1, **keys):
        self.faults.when("frame", number, lambda: self.faults.inject(kind, times, **keys))


@contextmanager
def serving(driver, *faults, rows=8, truth=None, **box):
    wire = {"speed": SPEED, "faults": [{"kind": kind} for kind in faults], "box": box}
    config = load_instrument(
        {"simulator": {"driver": driver, "wire": wire, **(truth or {})}, "detector": {"rows": rows}}
    )
    with Servers(Context(config, experiment=load_experiment(EXPERIMENT))) as servers:
        yield AuditedRig(servers, rows)


def client(rig, *names):
    """Another EPICS client, such as an operator's panel."""
    channels = Channels("panel", "PX3SIM:", names, EpicsOptions(environment=rig.servers.environment))
    channels.open()
    return closing(channels)


def put(rig, name, value):
    with client(rig, name) as panel:
        assert panel.start(name, value).wait(30)


def failures(device):
    return {check.name: check.remedy for check in device.diagnose() if not check.ok}


def shots_of(session, count):
    shots = []
    session.stream(count, shots.append)
    return shots
