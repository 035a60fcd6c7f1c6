"""Small models, exact solutions and random expressions that several tests use."""

import numpy as np
from hypothesis import strategies as st
from pymittagleffler import mittag_leffler

import kermack as km

SIR_FILE = """\
[model]
name = "Outbreak"

[compartments]
S = 990
I = 10
R = 0

[parameters]
beta = 0.3
gamma = 0.1

[definitions]
N = "S + I + R"

[flows]
"S -> I" = "beta*S*I/N"
"I -> R" = "gamma*I"

[time]
until = 100
"""


def equations(initial, parameters=None, order=None, **rates):
    derivative = km.Ordinary() if order is None else km.Caputo(order)
    return km.Model(compartments=initial, parameters=parameters or {}, equations=rates, derivative=derivative)


def sir(**changes):
    return km.Model(
        compartments={"S": 990, "I": 10, "R": 0},
        parameters={"beta": 0.3, "gamma": 0.1},
        definitions={"N": "S + I + R"},
        flows={"S -> I": "beta*S*I/N", "I -> R": "gamma*I"},
    ).replace(**changes)


def relaxation(times, order, rate=1.0):
    """The solution of D^order y = -rate y with y(0) = 1."""
    return mittag_leffler(-rate * np.asarray(times, dtype=float) ** order, order, 1.0).real


def scaled_error(values, exact):
    """The error as kermack defines it: over each variable's largest value."""
    return float((np.abs(values - exact).max(axis=0) / np.abs(exact).max(axis=0)).max())


def _compound(inner):
    def filled(template):
        return st.tuples(*[inner] * template.count("{}")).map(lambda parts: template.format(*parts))

    templates = (
        *("({} + {})", "({} - {})", "{} * {}", "{} / (2 + ({})^2)", "-{}", "({})^2", "(1 + abs({}))^({}/9)"),
        *("exp(sin({}))", "cos({})", "tanh({})", "sqrt(1 + abs({}))", "log(2 + abs({}))", "min({}, {})"),
        *("max({}, {}, 0.1)", "piecewise({}, ({}) < 0.37, {})", "(x > 0.5 and y <= 1 or t != 2)*{}"),
    )
    return st.one_of([filled(template) for template in templates])


expressions = st.recursive(st.sampled_from(["x", "y", "k", "t", "pi", "0.7", "2"]), _compound, max_leaves=8)
