import pytest

from px3ctl.config.instrument import load_instrument
from px3ctl.hal import Context, build_instrument
from px3ctl.testing import DetectorContract, SourceContract, StageContract


class TestSimulators(SourceContract, DetectorContract, StageContract):
    @pytest.fixture
    def instrument(self):
        config = load_instrument({"simulator": {}, "detector": {"rows": 8}})
        with build_instrument(Context(config)) as instrument:
            yield instrument

    @pytest.fixture
    def source(self, instrument):
        return instrument.source

    @pytest.fixture
    def detector(self, instrument):
        return instrument.detector

    @pytest.fixture
    def stage(self, instrument):
        return instrument.stage
