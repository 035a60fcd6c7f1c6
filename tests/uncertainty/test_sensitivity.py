import numpy as np
import pytest
from scipy import stats
from support import equations, sir

import kermack as km

ISHIGAMI = "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
FIRST, TOTAL = (
    np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0]]) @ PARTS,
    np.array([[1, 0, 1], [0, 1, 0], [0, 0, 1]]) @ PARTS,
)


def ishigami():
    return equations(
        {"y": 0}, {name: {"distribution": "uniform", "range": ["-pi", "pi"]} for name in "abc"}, y=ISHIGAMI
    )


@pytest.mark.filterwarnings("ignore:.*`y` is negative")
@pytest.mark.parametrize("quantity", [ISHIGAMI, "final(y)"])
def test_sobol_indices_of_the_ishigami_function(quantity):
    result = km.sensitivity(ishigami(), quantity, draws=16_384, seed=1, until=1)
    for index, exact in (("first", FIRST / PARTS.sum()), ("total", TOTAL / PARTS.sum())):
        np.testing.assert_allclose(result.value[quantity][index], exact, atol=0.01)
        assert (result.low[quantity][index] <= exact).all()
        assert (exact <= result.high[quantity][index]).all()


def test_prcc_warns_where_it_misleads():
    with pytest.warns(km.KermackWarning, match="far from monotone"):
        km.sensitivity(ishigami(), ISHIGAMI, method="prcc", seed=1)


def test_prcc_matches_the_correlation_of_residuals():
    from kermack.uncertainty.indices import partial_rank_correlations

    x = np.random.default_rng(1).random((3, 200))
    y = np.exp(x[0]) - x[1] ** 3 + np.random.default_rng(2).normal(0, 0.3, 200)
    (value, low, high), _ = partial_rank_correlations(x, y[None])
    ranks = stats.rankdata([*x, y], axis=1)
    for k in range(3):
        others = np.column_stack([np.ones(200), *np.delete(ranks[:3], k, axis=0)])
        left = [r - others @ np.linalg.lstsq(others, r)[0] for r in (ranks[k], ranks[3])]
        assert value[0, k] == pytest.approx(stats.pearsonr(*left).statistic)
    assert low[0, 2] < 0 < high[0, 2] < low[0, 0]


def test_r0_and_ranges():
    result = km.sensitivity(sir(), "R0", vary={"beta": (0.2, 0.4), "I": "5:20"}, method="prcc", seed=1)
    assert result["R0"]["prcc"] == pytest.approx({"beta": 1, "I(0)": 0}, abs=1e-6)
    with pytest.warns(km.KermackWarning, match="each rate is taken as uniform"):
        usual = km.sensitivity(sir(), seed=1, draws=256)
    assert list(usual.value) == ["R0", "max(I)"]
    assert usual["R0"]["total"] == pytest.approx({"beta": 0.5, "gamma": 0.5}, abs=0.03)


def test_elasticities_of_a_value_over_time_a_peak_and_its_time():
    model = equations({"y": "c", "z": 0}, {"k": 0.5, "c": 3, "off": 0}, y="-k*y", z="k*y - k*z")
    result = km.sensitivity(
        model, ["y", "max(z)", "argmax(z)", "y(4)", "at(y/c, 3)"], method="local", until=10
    )
    found = {name: result[name]["elasticity"] for name in result.value}
    np.testing.assert_allclose(found["y"]["k"], -0.5 * result.t, rtol=1e-7)
    assert found["max(z)"] == pytest.approx({"k": 0, "c": 1}, abs=1e-7)
    assert found["argmax(z)"] == pytest.approx({"k": -1, "c": 0}, abs=1e-4)
    assert (found["y(4)"]["k"], found["at(y/c, 3)"]["c"]) == pytest.approx((-2, 0), abs=1e-7)
    assert len(result.to_frame()) == 2 * (50 + 4)
    assert len(result.plot()) == 5


def test_elasticities_of_r0_are_those_of_its_formula_and_a_corner_shows():
    result, exact = km.sensitivity("polio", "R0", method="local"), km.analyze("polio").R0.elasticities
    assert result["R0"]["elasticity"] == pytest.approx(
        {name: one.value for name, one in exact.items()}, abs=1e-8
    )
    corner = km.sensitivity(equations({"y": 1}, {"a": 2, "b": 2}, y="0"), "max(a, b)", method="local")
    np.testing.assert_allclose(
        [corner.low["max(a, b)"]["elasticity"], corner.high["max(a, b)"]["elasticity"]],
        [[0, 0], [1, 1]],
        atol=1e-6,
    )


def test_what_does_not_vary_is_empty_and_invalid_draws_are_reported():
    with pytest.warns(km.KermackWarning, match="does not vary"):
        result = km.sensitivity(sir(), "final(N)", cv=0.1, draws=64, seed=1)
    assert np.isnan(result.value["final(N)"]["total"]).all()
    assert "final(N)" in repr(result)
    model = equations({"y": 1}, {"a": {"distribution": "normal", "value": 0.9, "sd": 0.06}}, "a", y="-y")
    with pytest.warns(km.KermackWarning, match="the order left|left out, which biases"):
        assert km.sensitivity(model, "final(y)", draws=64, seed=1, until=1)["final(y)"]["total"]["a"] > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sobel"}, "did you mean `sobol`"),
        ({"vary": {"beta": "0.1:0.5:3"}}, "two ends"),
        ({"vary": {"bta": "0.1:0.5"}}, "did you mean `beta`"),
        ({"method": "local", "cv": 0.1}, "leave out the spreads"),
        ({"of": "at(I, 500)", "cv": 0.1}, "raise `until`"),
        ({"of": "max(I)/N", "cv": 0.1}, "inside one summary"),
        ({"draws": 10**9, "cv": 0.1}, "`draws` is"),
    ],
)
def test_refusal(options, message):
    with pytest.raises(km.InputError, match=message):
        km.sensitivity(sir(), **options)
