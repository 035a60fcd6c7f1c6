import math

import numpy as np
import pytest
from support import equations, relaxation, sir

import kermack as km


def sir_peak(beta, gamma=0.1, s=990, i=10):
    threshold = 1000 * gamma / beta
    return np.where(s > threshold, s + i - threshold * (1 + np.log(s / threshold)), i)


@pytest.mark.parametrize("method", ["auto", "tsit5", "radau"])
def test_peaks_over_two_parameters_against_the_closed_form(method):
    result = km.sweep(
        sir(), {"beta": "0.05:1:11", "gamma": [0.1, 0.2, 0.3]}, until=900, method=method, tol=1e-9
    )
    beta, gamma = np.meshgrid(*result.varied.values(), indexing="ij")
    np.testing.assert_allclose(result["max(I)"], sir_peak(beta, gamma), rtol=1e-9)
    assert result.error < 1e-9
    assert list(result.to_frame()) == ["beta", "gamma", "max(I)"]


def test_each_summary_even_of_a_peak_far_narrower_than_the_run():
    model = equations({"x": 1, "y": 0, "z": 0}, {"k": 1}, x="-k*x", y="k*x - k*y", z="k*y")
    of = ["max(y)", "argmax(y)", "min(1 - 2*y)", "argmin(1 - 2*y)", "final(z/2)", "argmax(z)", "argmax(x)"]
    result, k = km.sweep(model, {"k": "1:1000:7:log"}, of, until=500), 10 ** np.arange(0, 3.1, 0.5)
    for text, expected in zip(of, [1 / math.e, 1 / k, 1 - 2 / math.e, 1 / k, 0.5, 500, 0], strict=True):
        np.testing.assert_allclose(result[text], expected, rtol=1e-5, err_msg=text)


def test_a_peak_at_a_kink_an_event_or_a_break():
    capped = sir(parameters={"level": 100}, events=[{"when": "I > level", "set": {"beta": 0}}])
    np.testing.assert_allclose(km.sweep(capped, {"level": "50:250:9"})["max(I)"], np.linspace(50, 250, 9))
    broken = sir(beta={"values": [0.3, 0], "breaks": [10]})
    np.testing.assert_allclose(
        km.sweep(broken, {"beta.breaks[0]": "3:9:5"}, "argmax(I)")["argmax(I)"], np.linspace(3, 9, 5)
    )
    crossing = km.sweep(equations({"y": 1}, {"k": 1}, y="-k*y"), {"k": [1, 2]}, "max(min(y, 1 - y))", until=3)
    np.testing.assert_allclose(crossing["max(min(y, 1 - y))"], 0.5, rtol=1e-9)


def test_orders_initial_values_and_the_step_of_a_map():
    decay = equations({"y": 1}, y="-y")
    result = km.sweep(decay, {"order": [0.3, 0.7, 1], "y": [1, 5]}, "final(y)", until=2)
    np.testing.assert_allclose(
        result["final(y)"], [relaxation(2, a) * np.array([1, 5]) for a in (0.3, 0.7, 1)], rtol=1e-5
    )
    frozen = km.sweep(decay.replace(derivative=km.Conformable(0.5)), {"step": [0.25, 1]}, "final(y)", until=2)
    np.testing.assert_allclose(frozen["final(y)"], np.exp([-8, -4]))


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
@pytest.mark.parametrize(
    ("derivative", "options"),
    [
        *(
            (kind(0.9), {})
            for kind in (km.Caputo, km.RiemannLiouville, km.CaputoFabrizio, km.AtanganaBaleanu)
        ),
        *(
            (derivative, {})
            for derivative in (km.Distributed(1), km.Conformable(0.9), km.Conformable(0.9, 1), km.Map())
        ),
        *(
            (km.Caputo(0.9), {"method": method, "step": 0.01})
            for method in ("nsfd", "gl", "trapezoid", "pece")
        ),
    ],
)
def test_every_kind_matches_single_runs(derivative, options):
    model, betas = sir(derivative=derivative, time={"every": 0.01}), np.linspace(0.3, 0.7, 5)
    result = km.sweep(model, {"beta": betas}, ["max(I)", "final(R)"], **options)
    runs = [km.simulate(model.replace(beta=beta), **options) for beta in betas]
    np.testing.assert_allclose(result["max(I)"], [np.nanmax(run["I"]) for run in runs], rtol=2e-6)
    np.testing.assert_allclose(result["final(R)"], [run["R"][-1] for run in runs], rtol=2e-6)


def test_threads_change_nothing():
    one, two = (km.sweep(sir(), {"beta": "0.2:1:300"}, threads=threads)["max(I)"] for threads in (1, 2))
    assert one.tolist() == two.tolist()


@pytest.mark.parametrize("count", [3, 11])
def test_r0_point_by_point_and_by_formula(count):
    result = km.sweep(sir(), {"beta": f"0:1:{count}", "gamma": f"0.1:0.5:{count}"}, "R0")
    np.testing.assert_allclose(result["R0"], np.divide.outer(*result.varied.values()), atol=1e-12)
    assert (result.method, result.error) == (None, None)


def test_r0_where_one_formula_does_not_hold_throughout():
    mass_action = sir(flows={"S -> I": "beta*S*I/1000"})
    result = km.sweep(mass_action, {"S": "90:990:101"}, "R0")
    np.testing.assert_allclose(result["R0"], 3 * (result.varied["S"] + 10) / 1000)
    capped = km.sweep(sir(flows={"S -> I": "min(beta, 0.5)*S*I/N"}), {"beta": "0.1:1:101"}, "R0")
    np.testing.assert_allclose(capped["R0"], 10 * np.minimum(capped.varied["beta"], 0.5))


def test_failed_points_are_left_empty_and_reported():
    model = equations({"y": 1}, {"k": 1}, y="k*y^2")
    with pytest.warns(
        km.KermackWarning, match="failed at 2 of 4 points, the first at `k` = 1.*without bound"
    ):
        result = km.sweep(model, {"k": [-1, 1, 0, 2]}, "final(y)", until=3)
    np.testing.assert_allclose(result["final(y)"], [0.25, np.nan, 1, np.nan], rtol=1e-6)
    with pytest.raises(km.SolverError, match="failed at every point"):
        km.sweep(model, {"k": [1, 2]}, "final(y)", until=3)


@pytest.mark.parametrize(
    ("vary", "of", "message"),
    [
        ({}, "R0", "one or two names"),
        ({"bta": [1]}, "R0", "did you mean `beta`"),
        ({"N": [1]}, "R0", "changes along the run"),
        ({"step": [1]}, "R0", "only a map or a conformable"),
        ({"beta": "0:1:0.1"}, "R0", "is no step"),
        ({"beta": "0:1:5:log"}, "R0", "lie above 0"),
        ({"beta": "0:1:3000", "gamma": "0:1:3000"}, "R0", "the limit is"),
        ({"order": "0.5:1.5"}, "max(I)", r"at `order` = 1.05, the order left \(0, 1\]"),
        ({"beta": [1]}, "I", "such as `max\\(I\\)`"),
        ({"beta": [1]}, "max(I)/max(S)", "not a quantity"),
        ({"beta": [1]}, "maxx(I)", "did you mean `max`"),
        ({"beta": [1]}, "max(J)", "unknown name `J`"),
        ({"beta": [1]}, "max(I(t - 1))", "name it in"),
    ],
)
def test_bad_sweeps_are_refused(vary, of, message):
    with pytest.raises(km.InputError, match=message):
        km.sweep(sir(), vary, of)


def test_curves_or_a_heat_map():
    curves = km.sweep(sir(), {"gamma": [0.1, 0.2], "beta": "0.2:1:9"}).plot()
    assert [len(line.get_xdata()) for line in curves.lines] == [9, 9]
    result = km.sweep(sir(), {"beta": "0.2:1:9", "gamma": "0.1:0.3:8"})
    np.testing.assert_array_equal(result.plot().collections[0].get_array(), result["max(I)"].T)
