"""Find the best thresholds by measurement, then image with them.

python examples/screening.py results/screening [INSTRUMENT]
"""

import sys
from pathlib import Path

import px3ctl

HERE = Path(__file__).parent


def main(out: str, instrument: str | Path = HERE / "misset.toml") -> None:
    experiment = px3ctl.load_experiment(HERE / "phantom.toml")

    def progress(step: px3ctl.Progress) -> None:
        if step.done == step.total:
            print(f"{step.task}: {step.total} done")

    screening = px3ctl.screen(experiment, out, strategy="adaptive", instrument=instrument, progress=progress)
    print(screening)

    best = screening.summary["best"]
    keys = "voltage_kv", "current_ua", "exposure_s", "low_kev", "high_kev", "modality"
    pinned = experiment.replace(settings={key: best[key] for key in keys})
    print(f"CNR at those settings: {px3ctl.run(pinned, out, instrument=instrument).measured_cnr:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
