"""Facts of the PixiRad-2 / Pixie-III detector. Those that an instrument file can change are its defaults."""

from __future__ import annotations

import math
from typing import Literal, get_args

CountMode = Literal["Normal", "NPI", "NPISUM"]
COUNT_MODES: tuple[CountMode, ...] = get_args(CountMode)
DEFAULT_COUNT_MODE: CountMode = "NPISUM"

ROWS = 402
COLUMNS = 1024
MODULE_COLUMNS = 512
SEAM_OFFSETS = (-1, 0, 1, 2)
"""The columns that over-count, from the first column of a module."""
PIXEL_UM = 62.0
SENSOR_UM = 750.0
MAX_COUNT = 32766
"""A counter is a shift register of 32767 states, and is taken to wrap."""
READOUT_S = 0.015

RAW_SHAPE = (COLUMNS, ROWS)
"""Lines and values per line in the detector's own order, which is the transpose of an image."""
RAW_HEADER_BYTES = 24
"""Before each image in a file from the vendor's software."""

MAX_BIAS_V = 400.0
HOT_SIDE_WARNING_C = 40.0
HOT_SIDE_LIMIT_C = 50.0
SENSOR_LIMIT_C = 40.0
"""At either limit the cooler must stop."""

COMMAND_PORT = 2222
IMAGE_PORT = 9999
STATUS_PORT = 2224
ALARM_PORT = 2225
DATAGRAM_BYTES = 1448
PACKET_DATA = slice(4, 1444)
"""After a tag, a slot and a two-byte id."""
PACKET_GROUP = 45
"""An image is padded to whole groups of packets."""
COUNTER_BITS = 15
LANE_COLUMNS = 32
"""A module sends 16 lanes side by side. Each runs along its columns, row by row from the last."""

DAC_PER_KEV = 19.36
DAC_AT_ZERO_KEV = 494.70


def threshold_dac(threshold_kev: float) -> int:
    """The DAC setting nearest to a threshold."""
    return math.floor(DAC_PER_KEV * threshold_kev + DAC_AT_ZERO_KEV + 0.5)


def threshold_kev(dac: int) -> float:
    """The threshold that a DAC setting stands for."""
    return (dac - DAC_AT_ZERO_KEV) / DAC_PER_KEV
