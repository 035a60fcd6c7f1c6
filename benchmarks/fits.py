"""Workload 11: the nineteen values of seird-turkey, from neutral ones."""

from __future__ import annotations

import warnings
from functools import partial
from itertools import pairwise

import numpy as np
from measuring import median_time, once, row, verdict
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import kermack as km
from kermack.arrays import Array

NEUTRAL = {"exposed": 100, "beta": [0.3] * 6, "lambda": [0.03] * 6, "kappa": [0.003] * 6}


def _scipy_fit(model: km.Model, days: Array, observed: Array) -> float:
    """From one start, in logarithms, window by window. Returns the largest RMSE over a series' size."""
    size, gamma, births, mu = (model.parameters[name] for name in ("N", "gamma", "b", "mu"))

    def rates(_: float, y: Array, beta: float, recovery: float, kappa: float) -> list[float]:
        s, e, i, r, _, _ = y
        new = beta * s * i / size
        return [
            births * size - new - mu * s,
            new - (gamma + mu) * e,
            gamma * e - (kappa + recovery + mu) * i,
            recovery * i - mu * r,
            kappa * i,
            gamma * e,
        ]

    def residuals(logs: Array) -> Array:
        exposed, *pieces = np.exp(logs)
        y, rows = [size - exposed - 1, exposed, 1, 0, 0, 1], []
        for span, values in zip(
            pairwise((0, 15, 30, 45, 60, 70, 85)), np.reshape(pieces, (3, 6)).T, strict=True
        ):
            rows.append(
                solve_ivp(
                    rates, span, y, "DOP853", np.arange(span[0], span[1] + 1), args=values, rtol=1e-8
                ).y.T
            )
            y = rows[-1][-1]
        run = np.vstack([*(part[:-1] for part in rows), y])
        return ((run[days][:, [5, 4, 3]] - observed) / observed.max(axis=0)).ravel()

    found = least_squares(residuals, np.log(np.hstack(list(NEUTRAL.values()))), diff_step=1e-6)
    return float(np.sqrt((found.fun.reshape(-1, 3) ** 2).mean(axis=0)).max())


def turkey() -> None:
    print(
        "11. seird-turkey, 19 values from neutral ones; errors are the worst series' RMSE over its "
        "largest value"
    )
    warnings.simplefilter("ignore", km.KermackWarning)
    model, times = km.load("seird-turkey").replace(parameters=NEUTRAL), []
    km.fit(model, starts=1, intervals="none", free="order")
    for title, options in (
        ("kermack, one start", {"starts": 1, "intervals": "none"}),
        ("kermack, eight starts", {"intervals": "none"}),
        ("kermack, eight starts and profile intervals", {}),
        ("kermack, Caputo with its order estimated", {"free": "order", "intervals": "none"}),
    ):
        seconds, result = median_time(partial(km.fit, model, **options))
        row(title, seconds, max(result.nrmse.values()))
        times.append(seconds)
    days = result.series["cases"]["t"].astype(int)
    observed = np.column_stack([series["observed"] for series in result.series.values()])
    seconds, _ = once(lambda: km.fit(model.replace(derivative=km.Caputo(0.9)), intervals="none"))
    row("kermack, Caputo of order 0.9, one run", seconds)
    theirs, error = median_time(partial(_scipy_fit, model, days, observed))
    row("SciPy least_squares over solve_ivp, one start", theirs, error)
    verdict("speed-up, one start each", theirs / times[0], least=20)
