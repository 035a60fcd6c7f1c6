"""Estimate the rates of the gallery's `seird-turkey` with SciPy, from neutral starting values.

Run it as `python examples/fit_turkey.py`. It prints the values that the gallery ships.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import kermack as km

SERIES = ["cases", "deaths", "recovered"]
START = {"beta": [0.3] * 6, "lambda": [0.03] * 6, "kappa": [0.003] * 6}

model = km.load("seird-turkey")
counts = pd.read_csv(files("kermack") / "gallery" / "turkey-2020.csv", parse_dates=["date"]).dropna()
days = (counts["date"] - counts["date"].min()).dt.days.to_numpy()
observed = counts[SERIES].to_numpy()


def parameters(logarithms):
    x = np.exp(logarithms)
    return {"exposed": 1000 * x[0], **dict(zip(START, x[1:].reshape(3, 6), strict=True))}


def residuals(x):
    run = km.simulate(model.replace(parameters=parameters(x)), times=days, tol=1e-10)
    return (np.column_stack([run[name] for name in SERIES]) - observed) / observed.max(axis=0)


fit = least_squares(
    lambda x: residuals(x).ravel(),
    np.log(np.concatenate([[0.1], *START.values()])),
    jac="3-point",
    diff_step=1e-4,
    ftol=1e-12,
)
for name, value in parameters(fit.x).items():
    print(name, "=", ", ".join(f"{number:.5g}" for number in np.atleast_1d(value)))
nrmse = np.sqrt((residuals(fit.x) ** 2).mean(axis=0))
print(
    "RMSE / largest value:",
    ", ".join(f"{name} {error:.2%}" for name, error in zip(SERIES, nrmse, strict=True)),
)
