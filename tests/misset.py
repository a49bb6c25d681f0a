"""Instruments that are not as their files say."""

import numpy as np

from benchmarks import outside


def misset(seed):
    rng = np.random.default_rng(seed)
    return {
        "flux_scale": 2 ** rng.uniform(-1, 1),
        "extra_aluminium_mm": rng.uniform(0, 0.5),
        "threshold_offset_kev": rng.uniform(-1.5, 1.5),
        "resolution_sigma_kev": rng.uniform(1.2, 2.5),
        "dead_time_s": rng.uniform(1e-6, 4e-6),
    }


def share_of_true_best(experiment, truth, plan):
    """The noise-free CNR of a plan on a mis-set instrument, over the best on the experiment's grid."""
    true_cnr = outside.TrueCnr(experiment, {"simulator": truth})
    maps = true_cnr.maps(plan.source, plan.exposure_s, experiment.search.threshold_kev or ())
    return true_cnr.at(plan) / max(maps[name].max() for name in experiment.search.modalities)
