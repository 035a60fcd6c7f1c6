"""Results show as formulas, tables and figures, and draw on the axes that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import henon, open_sir, sir

import kermack as km

MODEL = sir(name="<b>")
RESULTS = {
    "show": lambda: km.show(MODEL),
    "simulate": lambda: km.simulate(MODEL),
    "compare": lambda: km.compare(MODEL, vary={"beta": [0.2, 0.3]}),
    "sweep": lambda: km.sweep(MODEL, {"beta": "0.2:0.3:3"}),
    "analyze": lambda: km.analyze(MODEL),
    "ensemble": lambda: km.ensemble(MODEL, cv=0.01, draws=16, seed=1),
    "sensitivity": lambda: km.sensitivity(MODEL, "R0", method="local"),
    "series": lambda: km.series(MODEL),
    "bifurcate": lambda: km.bifurcate(open_sir(), {"beta": "0.1:0.2:21"}),
    "chaos": lambda: km.chaos(henon(), until=2000),
    "control": lambda: km.control(henon(), parameter="a"),
    "fit": lambda: km.fit(MODEL, km.simulate(MODEL).to_frame()[["t", "I"]], free="beta", starts=1),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result(name):
    result = RESULTS[name]()
    shown, (_, ax) = result._repr_html_(), plt.subplots()
    assert ("<img" in shown, "<b>" in shown) == (True, False)
    assert "<table" in shown or "<math" in shown or name in ("bifurcate", "chaos")
    assert np.ravel(result.plot(ax=ax))[0] is ax
    assert ax.has_data() or ax.texts


def test_models_proofs_and_r0():
    assert "<mfrac>" in MODEL._repr_html_()
    assert "<math" in km.prove(open_sir())._repr_html_()
    assert km.analyze(MODEL).R0._repr_latex_() == r"$$R_0 = \frac{\beta}{\gamma} = 3$$"
