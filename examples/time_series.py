"""A sequence of your own: a radiograph every minute, with fresh flats before every third.

python examples/time_series.py results/series [INSTRUMENT]
"""

import sys
from pathlib import Path

import numpy as np

import px3ctl


def main(out: str, instrument: str = "sim") -> None:
    experiment = px3ctl.load_experiment(Path(__file__).with_name("phantom.toml"))
    plan = px3ctl.optimize(experiment, instrument=instrument).best
    Path(out).mkdir(parents=True)

    with px3ctl.connect(instrument, experiment) as session:
        actual = session.apply(plan)
        for index in range(6):
            session.wait(60 * index - session.elapsed_s)
            with session.beam():  # off again between radiographs, and on any error
                if index % 3 == 0:
                    session.move(into_beam=False)
                    session.check_overflow()
                    flats = session.flats(10)
                frames = session.sample(2)
            np.savez(Path(out) / f"{index}.npz", flats=flats, frames=frames)
            analysis = px3ctl.analyze_frames(
                flats, frames, experiment=experiment, instrument=session.config, settings=actual
            )
            print(f"{session.elapsed_s:4.0f} s  KES CNR {analysis.cnr['KES']}")


if __name__ == "__main__":
    main(*sys.argv[1:])
