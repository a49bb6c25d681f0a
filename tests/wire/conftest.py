import pytest

from wire.rig import running


@pytest.fixture
def rig():
    with running() as rig:
        yield rig
