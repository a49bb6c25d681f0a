"""Plan an experiment, run it, and reopen the result.

python examples/dry_run.py results/dry             on the simulator
python examples/dry_run.py results/wire sim-wire   the same through the real drivers
"""

import sys
from pathlib import Path

import px3ctl


def main(out: str, instrument: str = "sim") -> None:
    experiment = px3ctl.load_experiment(Path(__file__).with_name("phantom.toml"))
    print(px3ctl.optimize(experiment, instrument=instrument).best.describe())

    result = px3ctl.run(experiment, out, instrument=instrument)
    print(f"CNR {result.measured_cnr:.2f} measured, {result.predicted_cnr:.2f} predicted")

    again = px3ctl.open_run(result.file)
    print(f"{len(again.frames('sample'))} sample frames; KES image of {again.images['KES'].shape} pixels")


if __name__ == "__main__":
    main(*sys.argv[1:])
