"""Lyapunov exponents against known values and a plain twin, and the regimes that they name."""

import json
import math

import numpy as np
import pytest
from support import equations, henon, logistic_map, lorenz, sir

import kermack as km
from kermack.cli.app import run
from kermack.dynamics.forcing import forcing_period


@pytest.mark.parametrize(
    ("model", "largest", "volume", "until"),
    [
        (logistic_map(4), math.log(2), math.log(2), None),
        (henon(), 0.419, math.log(0.3), None),
        (lorenz(), 0.906, -41 / 3, 5000),
    ],
)
def test_the_classical_attractors(model, largest, volume, until):
    result = km.chaos(model, until=until)
    assert result.regime == "chaotic"
    assert abs(result.exponents[0] - largest) < result.uncertainty[0] < 0.02
    assert result.exponents.sum() == pytest.approx(volume, abs=2e-5)


def test_the_closed_curve_is_not_chaos():
    model = km.load("covid-conformable")
    rest, curve = km.chaos(model), km.chaos(model.replace(e=0.002))
    assert (rest.regime, curve.regime) == ("fixed-point", "quasi-periodic")
    assert rest.exponents == pytest.approx([math.log(0.991469116)] * 2, abs=1e-9)
    assert curve.exponents == pytest.approx([0, -0.00429], abs=3e-5)


def test_a_map_against_plain_qr_steps():
    state, frame, logs = np.array([0.1, 0.1]), np.eye(2), []
    for _ in range(3000):
        frame, triangle = np.linalg.qr(np.array([[-2 * 0.95 * state[0], 1], [0.3, 0]]) @ frame)
        state = np.array([1 - 0.95 * state[0] ** 2 + state[1], 0.3 * state[0]])
        logs.append(np.log(np.abs(np.diag(triangle))))
    result = km.chaos(henon().replace(a=0.95))
    assert (result.regime, result.period) == ("periodic", 4)
    assert result.exponents == pytest.approx(np.mean(logs[1000:], axis=0), abs=1e-7)


def cycle(x, y, speed):
    return {x: f"{x}*(1 - {x}^2 - {y}^2) - {speed}*{y}", y: f"{y}*(1 - {x}^2 - {y}^2) + {speed}*{x}"}


@pytest.mark.parametrize(
    ("rates", "regime", "exponents"),
    [
        (cycle("x", "y", 1), "periodic", [0, -2]),
        (cycle("x", "y", 1) | cycle("u", "v", 2.618034), "quasi-periodic", [0, 0, -2, -2]),
        ({"x": "x - x*y", "y": "x*y - y"}, "periodic", [0, 0]),
        ({"x": "cos(2*t) - x"}, "periodic", [-1]),
        ({"x": "1 - x", "y": "x - 3*y"}, "fixed-point", [-1, -3]),
    ],
)
def test_flows_with_exact_exponents(rates, regime, exponents):
    result = km.chaos(equations(dict.fromkeys(rates, 0.5), **rates), until=4000)
    assert result.regime == regime
    assert (np.abs(result.exponents - exponents) < result.uncertainty).all()
    assert result.uncertainty.max() < 0.01


def test_a_conserved_total_adds_no_exponent():
    result = km.chaos(sir(flows={"R -> S": "0.05*R"}))
    roots = km.analyze(result.model).equilibria[-1].eigenvalues
    assert result.exponents == pytest.approx(np.real(roots), rel=1e-6)


@pytest.mark.parametrize("r", [3, 3.5699456719])
def test_borderline_orbits_are_undecided(r):
    assert km.chaos(logistic_map(r)).regime == "undecided"


def test_growth_is_not_chaos():
    result = km.chaos(equations({"x": 1}, x="x/100"), until=10_000)
    assert (result.regime, result.reason) == ("undecided", "the orbit keeps growing")


def test_an_orbit_on_an_unstable_point():
    with pytest.warns(km.KermackWarning, match="change the initial values"):
        assert km.chaos(logistic_map(4).replace(x=0.5)).regime == "fixed-point"


def test_an_orbit_diagram_with_a_run_that_fails():
    values = {"r": [2.8, 3.2, 3.5, 3.83, 3.9, 4.5]}
    with pytest.warns(km.KermackWarning, match="1 of 6 values, the first at `r` = 4.5, the run failed"):
        result, single = (km.chaos(logistic_map(3), values, threads=count) for count in (2, 1))
    assert result.regime == ("fixed-point", *["periodic"] * 3, "chaotic", "undecided")
    assert result.period == (None, 2, 4, 3, None, None)
    assert np.ptp(result.orbit["x"][1]) == pytest.approx(math.sqrt(0.2 * 4.2) / 3.2)
    assert result.exponents[1, 0] == pytest.approx(math.log(4 + 6.4 - 3.2**2) / 2)
    assert single.to_dict() == result.to_dict()
    assert (len(result.plot()), len(result.plot_phase()), len(result.to_frame())) == (2, 6, 6)
    assert "3.83: periodic, with 3 points per cycle" in str(result)


def test_the_seasons_of_the_gallery_give_chaos():
    result = km.chaos("seasonal-seir", {"beta1": [0.02, 0.15, 0.28]})
    assert (result.regime, result.period, result.strobe) == (
        ("periodic", "periodic", "chaotic"),
        (1, 2, None),
        1,
    )


def test_strobes_follow_a_varied_frequency():
    result = km.chaos(equations({"x": 0}, {"w": 1}, x="cos(w*t) - x"), {"w": [1, 2]})
    assert result.orbit["x"][:, -1] == pytest.approx([1 / 2, 1 / 5], rel=1e-6)


@pytest.mark.parametrize(
    ("forcing", "period"),
    [
        ("1", None),
        ("exp(-t)", None),
        ("t > 5", None),
        ("sin(pi*t/7)^2", 7),
        ("sin(pi*t) + (cos(2*pi*t/3) > 0)", 6),
        ("sin(t) + sin(pi*t)", math.nan),
    ],
)
def test_the_period_of_the_forcing(forcing, period):
    assert forcing_period(equations({"x": 1}, x=f"({forcing}) - x")) == pytest.approx(period, nan_ok=True)


def test_pulses_get_an_orbit_diagram_without_exponents():
    model = equations({"x": 1}, {"k": 1}, x="-k*x").replace(events=[{"every": 2, "set": {"x": "x + 1"}}])
    with pytest.raises(km.InputError, match="has events"):
        km.chaos(model)
    with pytest.warns(km.KermackWarning, match="no exponents"):
        result = km.chaos(model, {"k": [0.5, 1]})
    assert (result.regime, result.exponents.shape) == (("periodic", "periodic"), (2, 0))
    assert result.orbit["x"][:, -1] == pytest.approx(1 / (1 - np.exp([-1, -2])), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": 50}, "raise `until`"),
        ({"period": -1}, "above 0"),
        ({"vary": {"a": [1], "b": [1]}}, "one name"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(km.InputError, match=message):
        km.chaos(henon(), **options)


def test_the_command(folder, capsys):
    assert run(["chaos", "covid-conformable", "--set", "e=0.002", "--plot", "curve.png"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["regime"], len(printed["exponents"])) == ("quasi-periodic", 2)
    assert run(["chaos", "seird"]) == 2


def test_sharp_peaks_are_resolved():
    model = equations({"x": 1, "y": 1}, {"b": 8}, x="1 - (b + 1)*x + x^2*y", y="b*x - x^2*y")
    result = km.chaos(model, {"b": [7, 8, 8.8559]})
    assert (result.regime, result.period) == (("periodic",) * 3, (1,) * 3)
    assert result.orbit["x"][1, -5:] == pytest.approx(21.348693, rel=1e-6)
