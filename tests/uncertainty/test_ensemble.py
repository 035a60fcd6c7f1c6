import numpy as np
import pytest
from scipy import stats
from support import equations, relaxation, sir

import kermack as km


def normal(value, cv, **more):
    return {"value": value, "distribution": "normal", "cv": cv, **more}


def test_moments_of_a_lognormal_solution():
    result = km.ensemble(
        equations({"y": 1}, {"k": normal(1, 0.1)}, y="-k*y"), draws=400_000, seed=1, times=[2]
    )
    mean, variance, skewness, kurtosis = stats.lognorm(0.2, scale=np.exp(-2)).stats("mvsk")
    y = {name: column[0] for name, column in result["y"].items()}
    assert y["mean"] == pytest.approx(mean, abs=4 * y["mean_se"])
    assert y["variance"] == pytest.approx(variance, rel=0.01)
    assert y["cv"] == pytest.approx(100 * variance**0.5 / mean, rel=0.005)
    assert (y["skewness"], y["kurtosis"]) == (
        pytest.approx(skewness, abs=0.02),
        pytest.approx(kurtosis, abs=0.08),
    )


@pytest.mark.parametrize("options", [{}, {"method": "pece", "step": 0.002}])
def test_caputo_with_a_random_rate_and_order_matches_the_exact_solutions_of_its_draws(options):
    order = {"distribution": "beta", "range": [0.5, 1]}
    model = equations({"y": 1}, {"k": normal(1, 0.2), "a": order}, "a", y="-k*y")
    result = km.ensemble(model, draws=101, seed=3, times=[1, 4], **options)
    drawn = model._parsed.values.draw(np.random.default_rng(np.random.SeedSequence(3, spawn_key=(0,))), 101)
    exact = np.array([relaxation(result.t, a, k) for a, k in zip(drawn["a"], drawn["k"], strict=True)])
    np.testing.assert_allclose(result["y"]["mean"], exact.mean(axis=0), rtol=0, atol=result.error)
    np.testing.assert_allclose(result["y"]["variance"], exact.var(axis=0, ddof=1), rtol=1e-3)
    np.testing.assert_allclose(result["y"]["kurtosis"], stats.kurtosis(exact), atol=1e-3)


@pytest.mark.parametrize("derivative", [km.Ordinary(), km.Caputo(0.9)])
def test_one_seed_gives_the_same_numbers_on_any_thread_count(derivative):
    model = km.load("polio").replace(derivative=derivative)
    tables = [km.ensemble(model, draws=1001, seed=7, every=5, threads=n)._table().to_csv() for n in (1, 2, 5)]
    assert (
        tables[0]
        == tables[1]
        == tables[2]
        != km.ensemble(model, draws=1001, seed=8, every=5)._table().to_csv()
    )


@pytest.mark.parametrize("options", [{"tol": 1e-10}, {"step": 0.1}])
def test_streaming_matches_the_plain_loop_over_blocks(monkeypatch, options):
    model = sir(
        beta=normal(0.3, 0.1), gamma={"values": [0.1, 0.2], "breaks": [20]}, definitions={"x": "beta*I"}
    )
    streamed = km.ensemble(model, draws=300, seed=1, **options)
    monkeypatch.setattr("kermack.uncertainty.batches.stream_explicit", lambda *_, **__: 0)
    plain = km.ensemble(model, draws=300, seed=1, **options)
    for statistic in ("mean", "variance", "skewness", "kurtosis"):
        np.testing.assert_allclose(
            getattr(streamed, statistic), getattr(plain, statistic), rtol=1e-7, atol=1e-7
        )


def test_a_fresh_seed_is_reported():
    first = km.ensemble("sir", draws=50)
    np.testing.assert_array_equal(km.ensemble("sir", draws=50, seed=first.seed).mean, first.mean)


def test_a_small_spread_on_a_huge_mean():
    result = km.ensemble(equations({"y": normal(1e9, 1e-9)}, y="0"), draws=100_000, seed=1, times=[1])
    assert result.variance[0, 0] == pytest.approx(1, abs=0.02)
    assert abs(result.kurtosis[0, 0]) < 0.06


def test_what_is_undefined_is_empty_not_noise():
    result = km.ensemble(sir(beta=normal(0.3, 0.1)), draws=500, seed=1)
    assert not result.variance[0].any()
    assert not result["N"]["variance"].any()
    for undefined in (result.skewness[0], result.kurtosis[0], result["N"]["skewness"], result["R"]["cv"][0]):
        assert np.isnan(undefined).all()
    assert list(result.to_frame())[:8] == [
        "t",
        "variable",
        "mean",
        "variance",
        "std",
        "cv",
        "skewness",
        "kurtosis",
    ]
    assert "500 draws with seed 1" in repr(result)


def test_random_break_times_and_stiff_draws():
    parameters = {"T": normal(5, 0.1), "on": {"values": [1, 0], "breaks": ["T"]}}
    result = km.ensemble(
        equations({"y": 0, "z": 0}, parameters, y="on", z="1e7*(y - z)"), draws=300, seed=1, times=[10]
    )
    assert result.method == "radau"
    np.testing.assert_allclose(result.mean[0], 5, atol=4 * 0.5 / 300**0.5)
    np.testing.assert_allclose(result.std[0], 0.5, rtol=0.15)


def test_failed_and_negative_draws_are_counted_and_reported():
    with pytest.warns(km.KermackWarning, match="draws failed and are left out.*grows without bound"):
        result = km.ensemble(equations({"y": normal(0.9, 0.1)}, y="y^2"), draws=300, seed=1, times=[1])
    assert result.failed == pytest.approx(300 * stats.norm(0.9, 0.09).sf(1), abs=20)
    with pytest.warns(km.KermackWarning, match="`gamma` was negative in"):
        km.ensemble(sir(gamma=normal(0.1, 1)), draws=100, seed=1, until=1)
    with pytest.warns(km.KermackWarning, match="the order left"):
        km.ensemble(sir(parameters={"a": normal(1, 0.05)}, derivative=km.Caputo("a")), draws=40, seed=1)
    with pytest.raises(km.SolverError, match="all failed"):
        km.ensemble(equations({"y": normal(2, 0.01)}, y="y^2"), draws=10, seed=1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("seir", {}, "nothing in the model is random"),
        ("sir", {"draws": 1}, "draws"),
        ("sir", {"seed": -1}, "seed"),
    ],
)
def test_refusal(model, options, message):
    with pytest.raises(km.InputError, match=message):
        km.ensemble(model, **options)
