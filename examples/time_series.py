"""A sequence of your own, recorded: a radiograph every minute, with fresh flats before every third.

python examples/time_series.py results/series [INSTRUMENT]
"""

import sys
from pathlib import Path

import px3ctl
from px3ctl import Step


def main(out: str, instrument: str = "sim") -> None:
    experiment = px3ctl.load_experiment(Path(__file__).with_name("phantom.toml"))
    steps = []
    for minute in range(6):
        # The beam is off while a step waits for its start.
        if minute % 3 == 0:
            steps.append(Step("flat", 10, start_s=60 * minute))
        steps.append(Step("sample", 2, start_s=60 * minute + 20))
    series = px3ctl.record(experiment, out, steps, instrument=instrument)

    table = series.table
    for number, step in enumerate(steps):
        if step.kind == "flat":
            flats = series.frames("flat", number)
            continue
        analysis = px3ctl.analyze_frames(flats, series.frames("sample", number), experiment=experiment)
        time_s = table["time_s"][table["step"] == number][0]
        print(f"{time_s:4.0f} s  KES CNR {analysis.cnr['KES']}")


if __name__ == "__main__":
    main(*sys.argv[1:])
