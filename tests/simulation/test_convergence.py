"""One test of order and absolute error for every method, against exact solutions."""

import math

import numpy as np
import pytest
from support import equations, relaxation, scaled_error

import kermack as km
from kermack.simulation.methods import METHODS
from kermack.simulation.problems import problem_of, system_of

TIMES = np.arange(1.0, 9)


def ordinary():
    """Nonlinear and forced, with the solution exp(sin t)."""
    return equations({"y": 1}, y="y*cos(t) + exp(2*sin(t))/10 - y^2/10"), np.exp(np.sin(TIMES))


def fractional(order):
    """Nonlinear, with the solution (t/8)^(order + 6), whose rate is smooth."""
    factor = math.gamma(order + 7) / math.gamma(7) / 8**order
    rate = f"{factor}*(t/8)^6 + ((t/8)^{2 * order + 12} - y^2)/4"
    return equations({"y": 0}, order=order, y=rate), (TIMES / 8) ** (order + 6)


def singular(order):
    return equations({"y": 1}, order=order, y="-y"), relaxation(TIMES, order)


STEPS, TOLS = [1 / 32, 1 / 64, 1 / 128, 1 / 256], 10.0 ** -np.arange(5, 10.1, 0.5)
CASES = [
    ("rk4", ordinary(), [1 / 8, 1 / 16, 1 / 32, 1 / 64], 4, 2e-9),
    ("tsit5", ordinary(), TOLS, 5, 1e-9),
    ("dop853", ordinary(), 10.0 ** -np.arange(7, 13.1, 0.5), 8, 1e-11),
    ("radau", ordinary(), TOLS, 6, 1e-11),
    *(("memory", singular(order), TOLS, 5, 1e-10) for order in (0.1, 0.5, 0.9)),
    *(("trapezoid", fractional(order), STEPS, 2, 2e-6) for order in (0.1, 0.5, 0.9)),
    *(("pece", fractional(order), STEPS, 1 + order, 0.4 / 256 ** (1 + order)) for order in (0.1, 0.5, 0.9)),
    *(("trapezoid", singular(order), STEPS, 1 + order, 1e-4) for order in (0.1, 0.5, 0.9)),
]


@pytest.mark.parametrize(
    ("name", "case", "settings", "order", "finest"), CASES, ids=[case[0] for case in CASES]
)
def test_order_and_error(name, case, settings, order, finest):
    model, exact = case
    problem = problem_of(model, system_of(model), model._parsed.values.nominal(), TIMES)
    solutions = [METHODS[name].solve(problem, setting, np.zeros(2)) for setting in settings]
    errors = [scaled_error(solution.values[:, 0, 0], exact) for solution in solutions]
    slope = -np.polyfit(np.log([solution.steps for solution in solutions]), np.log(errors), 1)[0]
    assert slope > 0.9 * order
    assert errors[-1] < finest


@pytest.mark.parametrize("order", [0.1, 0.3, 0.5, 0.9, 0.99, 1])
@pytest.mark.parametrize("rate", [1, 30])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_the_error_estimate_is_honest_and_useful(order, rate, tol):
    run = km.simulate(equations({"y": 1}, {"k": rate}, order, y="-k*y"), until=10, tol=tol)
    error = scaled_error(run["y"], relaxation(run.t, order, rate))
    assert error <= run.error <= min(tol, 1000 * error)


@pytest.mark.parametrize(("method", "order"), [("rk4", 1), ("pece", 0.5), ("pece", 0.9), ("trapezoid", 0.5)])
def test_the_error_estimate_of_fixed_steps(method, order):
    run = km.simulate(equations({"y": 1}, order=order, y="-y"), until=10, every=0.5, method=method, step=0.01)
    error = scaled_error(run["y"], relaxation(run.t, order))
    assert error <= run.error <= 3 * error


@pytest.mark.parametrize("name", METHODS)
def test_a_block_of_lanes_matches_single_runs(name):
    method, generator = METHODS[name], np.random.default_rng(0)
    model = km.load("polio").replace(
        parameters={"a": 0.9}, derivative=km.Caputo("a") if method.caputo else km.Ordinary()
    )
    values = model._parsed.values.draw(generator, 8) | {"a": generator.uniform(0.5, 1, 8)}
    block, setting = problem_of(model, system_of(model), values, TIMES, 8), 0.01 if method.fixed else 1e-10
    together = method.solve(block, setting, np.zeros(2)).values
    singles = [method.solve(block.in_lanes([lane]), setting, np.zeros(2)).values for lane in range(8)]
    assert scaled_error(together, np.concatenate(singles, axis=2)) < (1e-13 if method.fixed else 2e-9)
