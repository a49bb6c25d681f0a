"""Scan the high threshold across barium's K-edge in a Bluesky RunEngine. Needs the `bluesky` extra.

python examples/bluesky_scan.py [INSTRUMENT]
"""

import sys
from pathlib import Path

from bluesky import RunEngine
from bluesky.callbacks import LiveTable
from bluesky.plan_stubs import mv
from bluesky.plans import scan

import px3ctl
from px3ctl.bluesky import Tomograph


def main(instrument: str = "sim") -> None:
    experiment = px3ctl.load_experiment(Path(__file__).with_name("phantom.toml"))
    engine = RunEngine()
    with px3ctl.connect(instrument, experiment) as session:
        session.apply(px3ctl.optimize(experiment, instrument=instrument).best)
        tomograph = Tomograph(session, images=False)
        table = LiveTable(["px3_high_kev", "px3_low_counts", "px3_high_counts"])
        engine(mv(tomograph.sample_in, 1))
        engine(scan([tomograph], tomograph.high_kev, 35, 41, 7), table)


if __name__ == "__main__":
    main(*sys.argv[1:])
