import numpy as np
import pytest
import xraylib

from px3ctl.physics import spectrum
from px3ctl.physics.attenuation import absorbance
from px3ctl.physics.grid import ENERGY_KEV, sum_above
from px3ctl.physics.noise import NoiseLaw
from px3ctl.planning.statistics import Counts


def test_absorbance_equals_the_published_refractive_index_form():
    energy = ENERGY_KEV[400]
    expected = 4 * np.pi * energy * 0.1 * xraylib.Refractive_Index_Im("BaSO4", energy, 0.46) / 1.23984e-7
    assert absorbance({"BaSO4": 0.46}, 1.0)[400] == pytest.approx(expected, rel=1e-3)


def test_spectra_are_cached_and_a_damaged_cache_heals(tmp_path, monkeypatch, mocker):
    expected = spectrum.tube_spectrum(50, 12.0)
    parts = np.array([expected, np.zeros_like(expected)])
    spekpy = mocker.patch.object(spectrum, "run_spekpy", return_value=parts)
    monkeypatch.setenv("PX3CTL_CACHE", str(tmp_path))
    for calls in (1, 1, 2):
        spectrum._parts.cache_clear()
        if calls == 2:
            next(tmp_path.iterdir()).write_bytes(b"\x93NUMPY")
        assert np.array_equal(spectrum.tube_spectrum(50, 12.0), expected)
        assert spekpy.call_count == calls


@pytest.mark.parametrize("voltage", [55, 85])
def test_interpolated_spectra_match_spekpy(voltage):
    exact, interpolated = (
        sum_above(spectrum.tube_spectrum(voltage, 12.0, interpolate=flag), [15, 30, 0.8 * voltage])
        for flag in (False, True)
    )
    assert interpolated == pytest.approx(exact, rel=0.005)


def test_the_published_noise_law():
    assert NoiseLaw().gamma(1000, 5) == pytest.approx(
        (36.9 + 18.8 * np.exp(-5 / 2.28)) * (1 - np.exp(-1000 / 544))
    )
    assert NoiseLaw().gamma(100, np.inf) == pytest.approx(36.9 * (1 - np.exp(-100 / 147)))
    assert NoiseLaw().fano(1, 5) == 1


@pytest.mark.parametrize(("mean", "fano"), [(20, 1), (200, 1), (4000, 1400)])
def test_log_moments_match_drawn_counts(mean, fano):
    rng = np.random.default_rng(0)
    counts = rng.poisson(
        rng.gamma(mean / (fano - 1), fano - 1, 400_000) if fano > 1 else np.full(400_000, mean)
    )
    logs = np.log(counts[counts > 0])
    log_mean, variance = Counts(np.array(mean), np.array(mean * fano), fano, 1).log_moments
    assert (log_mean, variance) == (
        pytest.approx(logs.mean(), abs=0.003),
        pytest.approx(logs.var(), rel=0.01),
    )
