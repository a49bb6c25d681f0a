"""What a scan for element maps keeps as its results, before it is reconstructed."""

from __future__ import annotations

from px3ctl.procedures.scan.flats import Flats
from px3ctl.procedures.scan.index import ScanIndex
from px3ctl.storage.layout import Arrays
from px3ctl.storage.runfile import RunFile


def first_view(run: RunFile) -> Arrays:
    """The mask, and the first view's transmission in each bin: `LOW_1`, `HIGH_1`, `LOW_2` and so on."""
    index = ScanIndex(run)
    flats = Flats(index)
    arrays: Arrays = {"mask": flats.mask}
    for number, take in enumerate(index.turns[0].views[0].takes, 1):
        low, high = flats.transmission(flats.frames(take), flats.at(take))
        arrays[f"images/LOW_{number}"] = low
        arrays[f"images/HIGH_{number}"] = high
    return arrays
