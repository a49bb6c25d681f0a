"""The published results, and the vectorised search against a plain loop."""

import math

import numpy as np
import pytest
import xraylib
from scipy.ndimage import gaussian_filter1d

import px3ctl
from px3ctl.config.beam import IncidentBeam
from px3ctl.physics.counter import Counter, PileUp
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.physics.response import SensorResponse
from px3ctl.planning.plan import Verdict
from support import EXAMPLES, pair, phantom, slab

GRID = {"min": 25, "max": 45}
BARIUM, IODINE, WATER = slab(BaSO4=0.46), slab(KI=0.3), slab(H2O=1.0)
PHOTONS = IncidentBeam(px3ctl.load_instrument()).photons


def test_the_published_ki_sweep():
    sweep = px3ctl.sweep(EXAMPLES / "ki_sweep.toml", "iodine.KI", np.linspace(0.1, 0.5, 41))
    kes = [value for value, plan in zip(sweep.values, sweep.best, strict=True) if plan.modality == "KES"]
    assert (kes[0], kes[-1]) == pytest.approx((0.24, 0.37), abs=0.02)
    assert [(found.below, found.above) for found in sweep.crossovers] == [("ABS", "KES"), ("KES", "ABS")]
    assert {plan.voltage_kv for plan in sweep.best} == {50}
    assert sweep.best[0].low_kev == pytest.approx(40, abs=2)
    middle = sweep.best[20]
    assert (middle.low_kev, middle.high_kev) == pytest.approx((33.2, 37.4), abs=2)
    assert middle.cnr == pytest.approx(0.65, abs=0.02)


def at_fixed_flux(x, y):
    """The flux is not published: 30 000 counts above 25 keV is the level at which the table is matched."""
    exposure_s = round(30_000 / (PHOTONS(50)[ENERGY_KEV > 25].sum() * 200), 3)
    experiment = pair(
        x, y, model="paper", voltage_kv=50, threshold_kev=GRID, current_ua=200, exposure_s=exposure_s
    )
    return px3ctl.optimize(experiment, instrument={"detector": {"count_headroom": 1}})


@pytest.mark.parametrize(
    ("x", "y", "thresholds", "cnr"),
    [(BARIUM, IODINE, (33, 40), 0.4), (BARIUM, WATER, (27, 38), 0.6), (IODINE, WATER, (25, 33), 0.5)],
)
def test_the_published_kes_optima(x, y, thresholds, cnr):
    plan = at_fixed_flux(x, y).by_modality["KES"]
    assert (plan.low_kev, plan.high_kev) == pytest.approx(thresholds, abs=2)
    assert plan.cnr == pytest.approx(cnr, abs=0.2)


def test_a_second_maximum_lies_below_both_edges_beyond_a_valley():
    cnr = at_fixed_flux(BARIUM, IODINE).maps.cnr["KES"][0]
    second, valley = np.nanmax(cnr[:, : 34 - 25]), np.nanmin(cnr[0, 33 - 25 : 39 - 25])
    assert 3 * valley < second < np.nanmax(cnr)


def test_the_stated_flux_is_flagged_as_too_low_for_the_noise_law():
    assert PHOTONS(50)[ENERGY_KEV > 25].sum() * 14 == pytest.approx(450, rel=0.02)
    assert "rewards fewer photons" in px3ctl.optimize(phantom(search={"model": "paper"})).warnings[0]


def attenuation(formula, density):
    return np.array([xraylib.CS_Total_CP(formula, max(energy, 1)) * density * 0.1 for energy in ENERGY_KEV])


def cnr(x, y):
    return abs(x[0] - y[0]) / ((math.sqrt(x[1]) + math.sqrt(y[1])) / 2)


def paper_point(spectrum, absorbances, low, high):
    """KES and ABS straight from the published equations; None where they break."""
    bins = [(low < ENERGY_KEV) & (high > ENERGY_KEV), high < ENERGY_KEV]
    flats = [spectrum[inside].sum() for inside in bins]
    kes, absorption = [], []
    for curve in absorbances:
        counts, variances, logs, log_variances = [], [], [], []
        for inside, flat, width in zip(bins, flats, (high - low, math.inf), strict=True):
            count = (spectrum * np.exp(-curve))[inside].sum()
            gamma = (36.9 + 18.8 * math.exp(-width / 2.28)) * (
                1 - math.exp(-count / (544 if width <= 10 else 147))
            )
            r = gamma**2 / count
            if r > 1 or gamma < 1:
                return None
            counts.append(count)
            variances.append(gamma**2 * count)
            logs.append(math.log(count / flat) - r / 2)
            log_variances.append(r - r**2 / 4)
        kes.append((logs[1] - logs[0], sum(log_variances)))
        absorption.append((sum(counts) / sum(flats), sum(variances) / sum(flats) ** 2))
    return {"KES": cnr(*kes), "ABS": cnr(*absorption)}


def test_the_paper_search_agrees_with_a_plain_loop():
    optimum = px3ctl.optimize(
        pair(
            BARIUM,
            IODINE,
            model="paper",
            voltage_kv=[50, 80],
            threshold_kev=GRID,
            current_ua=100,
            exposure_s=2,
        )
    )
    curves = [
        gaussian_filter1d(attenuation(*material), 18, mode="nearest")
        for material in (("BaSO4", 0.46), ("KI", 0.3))
    ]
    maps, best, invalid = optimum.maps, (0,), 0
    for v, voltage in enumerate((50, 80)):
        for i, low in enumerate(range(25, 46)):
            for j, high in enumerate(range(low + 1, 46), i + 1):
                point = paper_point(PHOTONS(voltage) * 200, curves, low, high)
                if point is None:
                    invalid += 1
                    assert maps.verdict[v, i, j] == Verdict.TOO_FEW_COUNTS
                    assert np.isnan(maps.cnr["KES"][v, i, j])
                    continue
                for name, value in point.items():
                    assert maps.cnr[name][v, i, j] == pytest.approx(value, rel=1e-4, abs=1e-6)
                    best = max(best, (value, name, voltage, low, high))
    plan = optimum.best
    assert invalid > 20
    assert (plan.modality, plan.voltage_kv, plan.low_kev, plan.high_kev) == best[1:]


def test_the_physical_search_agrees_with_a_plain_loop():
    experiment = phantom(search={"current_ua": 200, "threshold_kev": {"min": 26, "max": 42, "step": 2}})
    maps, response, spectrum = px3ctl.optimize(experiment).maps, SensorResponse(), PHOTONS(50) * 200
    glass = attenuation("SiO2", 2.2) * 0.02
    paths = [
        0,
        attenuation("BaSO4", 0.46) + attenuation("H2O", 0.9) + glass,
        attenuation("KI", 0.3) + attenuation("H2O", 0.92) + glass,
    ]
    for i, low in enumerate(maps.threshold_kev):
        for j, high in enumerate(maps.threshold_kev[i + 1 :], i + 1):
            counts = []
            for path in paths:
                photons = spectrum * np.exp(-path)
                counts.append(Counter(response, PileUp(1.8e-6), [low, high]).bin_rates(photons))
            flat, *samples = counts
            kes = [
                (np.diff(np.log(s / flat) - 1 / (4 * s))[0], (1 / (2 * s) + 1 / (50 * flat)).sum())
                for s in samples
            ]
            ratios = [(s.sum() / flat.sum(), 1 / (2 * s.sum()) + 1 / (50 * flat.sum())) for s in samples]
            assert maps.cnr["KES"][0, i, j] == pytest.approx(cnr(*kes), rel=0.005, abs=1e-3)
            assert maps.cnr["ABS"][0, i, j] == pytest.approx(
                cnr(*((t, t**2 * r) for t, r in ratios)), rel=1e-4, abs=1e-5
            )
