from contextlib import closing

import pytest

from px3ctl.config.instrument import load_instrument
from px3ctl.hal import Context, build_instrument
from px3ctl.testing import DetectorContract, SourceContract, StageContract
from px3ctl_drivers.manual import ManualStage


def connected(role, driver="sim-wire", **wire):
    keys = {"simulator": {"driver": driver, "wire": {"speed": 100, **wire}}, "detector": {"rows": 8}}
    with closing(build_instrument(Context(load_instrument(keys)))) as instrument:
        device = getattr(instrument, role)
        device.connect()
        yield device


class TestDrivers(SourceContract, DetectorContract, StageContract):
    @pytest.fixture(params=["pty", "tcp"])
    def source(self, request):
        yield from connected("source", transport=request.param)

    @pytest.fixture
    def detector(self):
        yield from connected("detector")

    @pytest.fixture
    def stage(self):
        yield from connected("stage")


class TestDirectDriver(DetectorContract):
    @pytest.fixture
    def detector(self):
        yield from connected("detector", "sim-box")


class TestManualStage(StageContract):
    @pytest.fixture
    def stage(self):
        return ManualStage(Context(load_instrument({}), ask=lambda request: True))
