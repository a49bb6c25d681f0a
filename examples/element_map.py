"""From a plan to a map of iodine, barium and gadolinium beside bone, on a simulator, in about a minute.

python examples/element_map.py results/maps
"""

import sys
from pathlib import Path

import px3ctl

HERE = Path(__file__).parent


def main(out: str, instrument: str | Path = HERE / "coarse.toml") -> None:
    experiment = px3ctl.load_experiment(HERE / "three_agents.toml")
    print(px3ctl.optimize(experiment, instrument=instrument), end="\n\n")
    scan = px3ctl.scan(experiment, out, instrument=instrument)
    volume = px3ctl.reconstruct(scan, out, maps=experiment.search.elements)
    print(volume, end="\n\n")
    print(f"Open {volume.report}")


if __name__ == "__main__":
    main(*sys.argv[1:])
