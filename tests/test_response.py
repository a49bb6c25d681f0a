import numpy as np
import pytest
import xraylib

import px3ctl
from px3ctl.config.beam import IncidentBeam
from px3ctl.config.layers import Layer
from px3ctl.physics import sensor
from px3ctl.physics.counter import Counter, PileUp
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.physics.response import CountsTable, ReweightedResponse, SensorResponse, TabulatedResponse
from support import pair, slab

AT_20_KEV = 200
AT_50_KEV = 500


def open_beam(voltage_kv=50, aluminium_mm=None):
    filters = (Layer(material="Al", thickness_mm=aluminium_mm),) if aluminium_mm else ()
    return IncidentBeam(px3ctl.load_instrument(), filters).photons(voltage_kv)


def test_the_photopeak_has_the_published_width():
    thresholds = np.arange(15, 25, 0.02)
    peak = -np.diff(SensorResponse().kernel(thresholds)[AT_20_KEV])  # below both K-edges of the sensor
    width = np.ptp(thresholds[1:][peak > peak.max() / 2])
    assert width == pytest.approx(2.635 + 0.02918 * 20, rel=0.02)
    assert np.average(thresholds[1:] - 0.01, weights=peak) == pytest.approx(ENERGY_KEV[AT_20_KEV], abs=0.05)


def test_each_mode_has_its_own_logic():
    normal, inhibit, summing = (SensorResponse(mode).kernel([44, 3]) for mode in ("Normal", "NPI", "NPISUM"))
    assert normal[AT_50_KEV, 0] == pytest.approx(inhibit[AT_50_KEV, 0], rel=0.01)  # neither restores charge
    assert summing[AT_50_KEV, 0] > 3 * inhibit[AT_50_KEV, 0]
    assert normal[AT_20_KEV, 1] > 1.25  # shared charge counts in several pixels
    assert inhibit[AT_20_KEV, 1] == pytest.approx(1, abs=0.02)
    assert summing[AT_20_KEV, 1] == pytest.approx(1, abs=0.02)
    assert 1.05 < summing[AT_50_KEV, 1] < inhibit[AT_50_KEV, 1]  # distant fluorescence counts again


def test_the_fullest_pixel_lets_more_fluorescence_count_than_the_largest_sum():
    by_sum, by_pixel = (SensorResponse(fullest_pixel_share=share).kernel([44, 15]) for share in (0, 1))
    assert by_pixel[AT_50_KEV, 0] == pytest.approx(by_sum[AT_50_KEV, 0], rel=0.01)
    assert 1.03 < by_pixel[AT_50_KEV, 1] / by_sum[AT_50_KEV, 1] < 1.1


def test_the_sensor_absorbs_as_its_cross_sections_say():
    absorbed = 1 - np.exp(-xraylib.CS_Photo_CP("CdTe", 100.05) * 5.85 * 0.075)
    assert SensorResponse().kernel([60])[1000, 0] == pytest.approx(absorbed, rel=0.04)


def test_the_response_matches_an_outside_monte_carlo(measured_data):
    with np.load(measured_data / "response/cloud-11um.npz") as file:
        outside = TabulatedResponse(CountsTable(**file))
    thresholds = np.arange(10, 91)
    energies = (ENERGY_KEV > 10) & (np.abs(ENERGY_KEV - 26.7) > 0.5) & (np.abs(ENERGY_KEV - 31.8) > 0.5)
    assert np.abs(SensorResponse().kernel(thresholds) - outside.kernel(thresholds))[energies].max() < 0.02


def test_the_response_is_smooth_in_the_cloud_width():
    widths = np.arange(10.5, 11.6, 0.1)  # across a width that is computed and not interpolated
    slopes = np.diff([SensorResponse(cloud_um=width).kernel([44])[AT_50_KEV, 0] for width in widths])
    assert (slopes < 0).all()
    assert np.abs(np.diff(slopes)).max() < 0.1 * np.abs(slopes).mean()


def test_pulse_heights_come_back_from_the_cache(mocker):
    model = sensor.SensorModel("NPISUM", 750.0, 62.0)
    first = sensor.pulse_heights(model, 11.0)
    sensor._computed.cache_clear()
    mocker.patch.object(sensor, "trace", side_effect=AssertionError)
    assert np.array_equal(sensor.pulse_heights(model, 11.0), first)


def test_reweighting_scales_each_window_by_its_gain():
    plain, borders = SensorResponse(), np.arange(20, 41.0)
    reweighted = ReweightedResponse(plain, (20.0, 30.0, 31.0, 32.0, 40.0), (1.1, 1.1, 1.0, 0.9, 0.9))
    before, after = (-np.diff(open_beam() @ response.kernel(borders)) for response in (plain, reweighted))
    assert (after / before)[:10] == pytest.approx(1.1)
    assert (after / before)[12:] == pytest.approx(0.9)


def test_pile_up_loses_counts_and_makes_false_ones():
    photons = open_beam() * 350
    ideal, real = (
        Counter(SensorResponse(), PileUp(dead_time_s), [2, 58]).series(photons[None]).above()[0]
        for dead_time_s in (0, 1.8e-6)
    )
    assert real[0] / ideal[0] == pytest.approx(0.9, abs=0.01)
    assert ideal[1] < 0.01 < 5 < real[1]  # beyond the tube's voltage


@pytest.mark.parametrize("plateau_share", [0, 0.6])
def test_the_pile_up_formula_matches_a_train_of_its_own_pulses(plateau_share):
    rng, thresholds = np.random.default_rng(0), np.array([14.5, 25.5, 35.5, 49.5])
    pulses = np.zeros(60)
    pulses[[10, 20, 30, 40]] = 0.1, 0.1, 0.05, 0.05  # per dead time
    times = np.cumsum(rng.exponential(1 / pulses.sum(), 1_000_000))
    heights = rng.choice(60, times.size, p=pulses / pulses.sum())
    before = np.zeros(times.size)
    for back in range(1, 7):
        remaining = 1 - (times[back:] - times[:-back])
        before[back:] += heights[:-back] * np.clip(remaining / (1 - plateau_share), 0, 1)
    crossed = (before[:, None] < thresholds) & ((before + heights)[:, None] > thresholds)

    pile_up = PileUp(1.0, overlap_share=1.0, plateau_share=plateau_share)
    singly = [pulses[int(threshold) + 1 :].sum() for threshold in thresholds]
    terms = np.vstack([singly, pile_up.crossings(pulses[None], thresholds)[:, 0]])
    assert pile_up.weights(pulses.sum()) @ terms == pytest.approx(crossed.sum(axis=0) / times[-1], rel=0.015)


def test_a_counter_takes_spectra_of_any_shape_on_the_lit_energies():
    photons = open_beam() * 300
    spectra = photons * np.linspace(0, 1, 6).reshape(2, 3, 1)
    whole = Counter(SensorResponse(), PileUp(1.8e-6), [33, 38])
    lit = Counter(SensorResponse(), PileUp(1.8e-6), [33, 38], photons > 0)
    rates = lit.bin_rates(spectra[..., photons > 0])
    assert rates == pytest.approx(whole.bin_rates(spectra), rel=1e-5)
    assert rates[0, 0].tolist() == [0, 0]
    assert whole.bin_rates(photons * 1e-4) == pytest.approx(photons * 1e-4 @ whole.bin_kernel, rel=1e-4)


@pytest.mark.parametrize(
    ("voltage", "element", "aluminium_mm", "first_kev"),
    [(50, "I", None, 10), (50, "Ba", 1, 15), (120, "Gd", 2, 15)],
)
def test_a_detected_spectrum_gives_the_cnr_of_its_incident_one(voltage, element, aluminium_mm, first_kev):
    incident = open_beam(voltage, aluminium_mm) * (1 + 0.15 * np.sin(ENERGY_KEV / 8))  # not SpekPy's shape
    borders = np.arange(first_kev, voltage + 6)
    tables = {
        "incident": (ENERGY_KEV, incident),
        "detected": (borders[1:] - 0.5, -np.diff(incident @ SensorResponse().kernel(borders))),
    }
    experiment = pair(slab(H2O=1, **{element: 0.2}), slab(H2O=1), voltage_kv=voltage, current_ua=60)
    cnr = {}
    for kind, (energy, values) in tables.items():
        table = {"energy_kev": list(energy), "values": list(values), "voltage_kv": voltage, "kind": kind}
        optimum = px3ctl.optimize(experiment, instrument={"source": {"spectra": [table]}})
        cnr[kind] = {name: plan.cnr for name, plan in optimum.by_modality.items()}
    assert cnr["detected"] == pytest.approx(cnr["incident"], rel=0.01)
    lowest = experiment.replace(search={"threshold_kev": [10, 30], "modalities": "ABS"})
    warnings = px3ctl.optimize(lowest, instrument={"source": {"spectra": [table]}}).warnings
    assert ("the detected spectrum begins at 15.5 keV" in " ".join(warnings)) == (first_kev == 15)
