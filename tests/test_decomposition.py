"""The decomposition, on counts from the full model."""

import numpy as np
import pytest

import px3ctl
from benchmarks import element_maps as maps
from px3ctl.physics.forward_model import ForwardModel
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.physics.noise import NoiseLaw
from px3ctl.processing.chain import Chain
from px3ctl.processing.decomposition import solve
from px3ctl.processing.flat_field import FlatField

EXPOSURE_S = 0.5


class Bench:
    """A sample's rays at some threshold pairs. Amounts are those of its elements and then its bases."""

    def __init__(self, experiment, bases, voltage_kv, current_ua, *pairs):
        self.ray = maps.Ray(experiment, bases, 0)
        self.settings = [
            px3ctl.Settings(
                voltage_kv=voltage_kv,
                current_ua=current_ua,
                exposure_s=EXPOSURE_S,
                low_kev=low,
                high_kev=high,
            )
            for low, high in pairs
        ]

    def per_frame(self, amounts, flux=1.0):
        """Shape (bin, column)."""
        absorbance = np.atleast_2d(amounts) @ self.ray.attenuation - np.log(np.reshape(flux, (-1, 1)))
        return EXPOSURE_S * np.hstack([self.ray.per_s(each, absorbance) for each in self.settings]).T

    def decomposed(self, amounts, frames, rows=8, flux=1.0, seed=None):
        """With amounts (column, unknown). Without a seed, there is no noise."""
        amounts = np.array(amounts, float)
        flux = np.broadcast_to(flux, len(amounts))
        flat, mean = (
            np.repeat(self.per_frame(each, flux)[:, None], rows, 1) for each in (0 * amounts, amounts)
        )
        if seed is None:
            mean = mean - 0.5 / frames * (mean * frames > 40)  # which the logarithm adds again
        else:
            mean = np.random.default_rng(seed).poisson(mean * frames) / frames
        mask = np.zeros(flat.shape[1:], np.uint8)
        pairs = len(self.settings)
        flats = [FlatField.masked(each, mask, np.inf, True) for each in np.split(flat.astype("f4"), pairs)]
        covered = np.ones(len(amounts), bool)
        view = [
            Chain().from_mean(counts, frames, own, covered=covered)
            for counts, own in zip(np.split(mean.astype("f4"), pairs), flats, strict=True)
        ]
        return self.ray.unknowns.decomposer(self.settings, flats, 1).amounts(view)


@pytest.fixture(scope="module")
def plastic():
    experiment = maps.experiment_of(["Ba"], maps.solid(3.5, "PMMA"), rod=maps.solution(0.9, Ba=30))
    return Bench(experiment, ("matrix", "rod"), 60, 280, (24, 27), (30, 37))


@pytest.fixture(scope="module")
def ore():
    materials = {"stain": maps.solution(0.5, I=50), "gold": maps.solid(0.15, "Au")}
    experiment = maps.experiment_of(["I", "Au"], maps.solid(2, "quartz"), **materials)
    return Bench(experiment, ("matrix",), 130, 140, (25, 33), (66, 81))


def test_noiseless_counts_give_the_amounts_from_air_to_thick_matter(plastic):
    paths = np.linspace(0, 1, 60)[:, None] ** 2 * [0.05, 1.5, 0.4]
    found = plastic.decomposed(paths, 10)
    assert found.values[0, 0] == pytest.approx(paths[:, 0], rel=0.003, abs=5e-5)
    assert not found.is_filled.any()


def test_less_than_none_of_a_basis_is_no_obstacle(plastic):
    assert plastic.decomposed([[0.003, 0.5, -0.1]] * 8, 10).values == pytest.approx(0.003, abs=1e-4)


@pytest.mark.parametrize("frames", [0.006, 0.2, 20])
@pytest.mark.parametrize("amounts", [[0, 0, 0], [0, 0.02, 0], [0.003, 0.26, 0.09]])
def test_bases_that_are_nearly_alike_leave_no_bias_and_the_stated_noise(plastic, amounts, frames):
    found = plastic.decomposed([amounts] * 100, frames, rows=200, seed=0)
    values = found.values[0].astype(float)
    assert values.mean() == pytest.approx(amounts[0], abs=3.5 * values.std() / values.size**0.5 + 2e-5)
    assert values.var() == pytest.approx(found.variances.mean(), rel=0.1)
    assert not found.is_filled.any()


def test_the_open_beam_is_no_noisier_than_the_sample():
    experiment = maps.experiment_of(["Dy"], maps.solid(2.1, "Al"), rod=maps.solution(0.46, Dy=54))
    bench = Bench(experiment, ("matrix", "rod"), 150, 126, (40, 53), (54, 61))
    found = bench.decomposed([[0, 0, 0]] * 8 + [[0.0025, 0.16, 0.046]] * 8, 1)
    assert found.variances[0, 0, 0] < found.variances[0, 0, -1]
    assert not found.is_filled.any()


def test_pile_up_follows_the_brightness_of_the_beam(plastic):
    flux = np.linspace(1.3, 2.0, 160)
    found = plastic.decomposed([[0.003, 0.26, 0.09]] * 160, 10, flux=flux)
    assert found.values[0, 0, 12:-12] == pytest.approx(0.003, abs=1.5e-4)


def test_a_grain_with_sharp_edges_reads_true_at_few_counts(ore):
    gold = 0.29 * np.sqrt(np.maximum(1 - np.linspace(-2, 2, 21) ** 2, 0))
    paths = np.column_stack([0 * gold, gold, 0.2 + 0 * gold])
    found = ore.decomposed(paths, 0.6, rows=2000, seed=0)
    assert found.values[1].mean(axis=0) == pytest.approx(gold, rel=0.01, abs=0.001)
    assert not found.is_filled[1].any()


def test_an_element_that_a_grain_hides_is_filled_in_while_the_grain_is_measured(ore):
    iodine = np.linspace(0.002, 0.004, 9)
    gold = np.array([0, 0, 0, 0.2, 0.6, 0.2, 0, 0.2, 0])
    found = ore.decomposed(np.column_stack([iodine, gold, 0.2 + 0 * gold]), 100)
    # A poor ray is filled in only beside a hopeless one.
    assert found.is_filled[0, 0].tolist() == [False] * 3 + [True] * 3 + [False] * 3
    assert found.values[0, 0, :7] == pytest.approx(iodine[:7], abs=5e-5)
    assert found.variances[0, 0, 4] == pytest.approx(found.variances[0, 0, 2], rel=0.1)
    assert found.values[1, 0] == pytest.approx(gold, abs=0.003)
    assert not found.is_filled[1].any()


@pytest.mark.parametrize("seed", [None, 0])
def test_an_opaque_grain_gives_bounded_amounts_and_is_marked(ore, seed):
    gold = np.array([0.0] * 5 + [20] * 4 + [0] * 5)
    found = ore.decomposed(np.column_stack([0 * gold, gold, 0.2 + 0 * gold]), 1, seed=seed)
    assert (found.is_filled == (gold > 0)).all()
    assert np.abs(found.values).max() < 0.05


def test_a_grain_that_was_described_as_opaque_is_marked_too():
    experiment = maps.experiment_of(["Pt"], maps.solid(4, "water"), wire=maps.solid(1.6, "Pt"))
    bench = Bench(experiment, ("matrix",), 100, 100, (66, 78))
    platinum = 3.4 * np.sqrt(np.maximum(1 - np.linspace(-2, 2, 41) ** 2, 0))
    found = bench.decomposed(np.column_stack([platinum, 0.3 + 0 * platinum]), 2, seed=0)
    assert found.is_filled[0][:, platinum > 2.5].all()
    assert not found.is_filled[0][:, platinum == 0].any()
    assert -0.1 < found.values.min() < found.values.max() < 3.4


def test_excess_noise_enters_the_variance(plastic, monkeypatch):
    paths = [[0.003, 0.26, 0.09]] * 8
    plain = plastic.decomposed(paths, 10).variances.mean()
    asked = []

    def fano(self, counts, width_kev):
        asked.append((counts, width_kev))
        return 4 + 0 * counts

    monkeypatch.setattr(NoiseLaw, "fano", fano)
    monkeypatch.setattr(plastic.ray.model, "noise", NoiseLaw())
    assert plastic.decomposed(paths, 10).variances.mean() == pytest.approx(4 * plain, rel=0.01)
    counts, width_kev = asked[-1]
    assert counts[0] == pytest.approx(plastic.per_frame(paths[0])[:, 0], rel=0.01)
    assert width_kev.tolist() == [3, np.inf, 7, np.inf]


def test_frames_that_were_summed_are_not_taken_for_a_bright_beam(plastic, monkeypatch):
    per_frame = plastic.per_frame
    monkeypatch.setattr(plastic, "per_frame", lambda *arguments: 20 * per_frame(*arguments))
    assert plastic.decomposed([[0.003, 0.26, 0.09]] * 8, 1).values == pytest.approx(0.003, abs=3e-5)


def test_matter_that_reads_as_less_than_none_is_solved_for(plastic):
    photons, lit = plastic.ray.model.open_beam(plastic.settings[0])
    counters = [plastic.ray.model.counter(each, lit) for each in plastic.settings]
    attenuation = plastic.ray.attenuation[:, lit]
    amounts = np.array([[-0.001, 0.3, 0.2], [0.02, 0.3, 0.1]])
    logs = np.hstack([counter.logs_behind(photons, amounts @ attenuation) for counter in counters])
    found, _ = solve(ForwardModel(ENERGY_KEV[lit], photons, counters, attenuation), logs, np.full(3, 10.0))
    assert found[:, 0] == pytest.approx(amounts[:, 0], abs=6e-5)


def test_a_brighter_part_of_the_beam_has_less_noise(plastic):
    found = plastic.decomposed([[0.003, 0.26, 0.09]] * 160, 10, flux=np.linspace(0.2, 0.4, 160))
    assert found.variances[0, 0, 20] / found.variances[0, 0, 140] == pytest.approx(0.376 / 0.225, rel=0.07)


def test_a_second_basis_is_cancelled_even_in_thin_matter_where_it_can_be():
    materials = {"rod": maps.solution(0.9, I=30), "bone": maps.solid(0.9, "bone")}
    bench = Bench(
        maps.experiment_of(["I"], maps.solid(4, "water"), **materials),
        ("matrix", "bone"),
        60,
        50,
        (20, 26),
        (28, 33),
    )
    # Each bone ray has a ray of water that looks almost alike.
    paths = np.repeat([[0, 0.03, 0], [0, 0.022, 0.002], [0, 0.3, 0], [0, 0.292, 0.002]], 4, axis=0)
    assert bench.decomposed(paths, 10).values == pytest.approx(0, abs=1.2e-5)


def test_amounts_are_bounded_whatever_the_counts(ore):
    rng = np.random.default_rng(0)
    mask = np.zeros((20, 30), np.uint8)
    flats = [FlatField.masked(np.full((2, 20, 30), 1000, "f4"), mask, np.inf, True)] * 2
    view = [Chain().from_mean((1500 * rng.random((2, 20, 30)) ** 4).astype("f4"), 1, flat) for flat in flats]
    found = ore.ray.unknowns.decomposer(ore.settings, flats, 1).amounts(view)
    assert np.abs(found.values).max() < 2 * 22.6 * 0.2
