import os
from pathlib import Path

import pytest

# Channel Access broadcasts unless told not to.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
)
# Parallel workers would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PX3CTL_CACHE", str(Path(__file__).parents[1] / ".spectrum_cache"))


@pytest.fixture
def measured_data():
    folder = os.environ.get("PX3CTL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PX3CTL_TEST_DATA does not name a folder of measured data")
    return Path(folder).resolve()
