"""Small instruments and experiments for the tests."""

from pathlib import Path

import px3ctl

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PHANTOM = EXAMPLES / "phantom.toml"

# A quarter of the magnification, so that the phantom fits a quarter of the columns.
SMALL_TOML = "[geometry]\nsource_object_mm = 100.32\n[detector]\nrows = 40\ncolumns = 256\n[simulator]\n"


def small(rows=40, **truth):
    return {
        "geometry": {"source_object_mm": 100.32},
        "detector": {"rows": rows, "columns": 256},
        "simulator": truth,
    }


def phantom(**tables):
    return px3ctl.load_experiment(PHANTOM).replace(**tables)


def quick(**tables):
    return phantom(**{"acquisition": {"flat_frames": 5}, **tables})


def slab(thickness_mm=1.0, **components):
    return {"thickness_mm": thickness_mm, "components_g_cm3": components}


def pair(x, y, **search):
    return px3ctl.load_experiment(
        {"sample": {"contrast": ["x", "y"], "materials": {"x": x, "y": y}}, "search": search}
    )


def take(experiment, instrument, plan=None, seed=0):
    """Flats, sample frames and the actual settings, without a file."""
    plan = plan or px3ctl.optimize(experiment, instrument=instrument).best
    with px3ctl.connect(instrument, experiment, seed=seed) as session:
        actual = session.apply(plan)
        with session.beam():
            return session.flats(plan.flat_frames), session.sample(plan.sample_frames), actual


def analyzed(experiment, instrument, **options):
    flats, frames, actual = take(experiment, instrument, **options)
    return px3ctl.analyze_frames(flats, frames, experiment=experiment, instrument=instrument, settings=actual)
