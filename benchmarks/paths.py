"""Workloads 4 and 7: many paths of an Itô equation, and of a jump process."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from measuring import median_time, once, row, verdict

import kermack as km
from kermack.arrays import Array

PATHS, STEPS, SAVED, NOISE = 10_000, 5_000, 500, 0.05


def _scan(model: km.Model, paths: int) -> Callable[[Any], Any]:
    """Milstein's method in JAX, giving sums of four powers at each saved time."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    b, alpha, mu0, v, beta, gamma1, mu1, gamma2 = model.parameters.values()
    h = 50 / STEPS

    def step(y: Any, key: Any) -> tuple[Any, None]:
        s, acute, chronic, r = y
        infections, dw = alpha * s * chronic, h**0.5 * jax.random.normal(key, y.shape)
        rates = [
            b - infections - (mu0 + v) * s,
            infections - (mu0 + beta + gamma1) * acute,
            beta * acute - (mu0 + mu1 + gamma2) * chronic,
            gamma1 * acute + gamma2 * chronic + v * s - mu0 * r,
        ]
        return jnp.maximum(y + h * jnp.stack(rates) + NOISE * y * (dw + NOISE / 2 * (dw * dw - h)), 0), None

    def stretch(y: Any, keys: Any) -> tuple[Any, Any]:
        y, _ = jax.lax.scan(step, y, keys)
        return y, jnp.stack([(y**power).sum(axis=1) for power in (1, 2, 3, 4)])

    start = jnp.repeat(jnp.array([*model.compartments.values()])[:, None], paths, axis=1)
    return jax.jit(
        lambda key: jax.lax.scan(stretch, start, jax.random.split(key, (SAVED, STEPS // SAVED)))[1]
    )


def _apart(ours: km.Ensemble, theirs: Array) -> str:
    gap = np.abs(ours.mean[-1] - theirs) / (2**0.5 * ours.mean_se[-1])
    return f"final means {gap.max():.1f} standard errors from kermack's"


def against_jax() -> None:
    import jax

    print("4. hepatitis-b with noise, Milstein, 10,000 paths of 5,000 steps, four moments at 501 times")
    model = km.load("hepatitis-b").scenario("noise")
    run = partial(
        km.ensemble, model, cv=0, method="milstein", step=50 / STEPS, seed=1, threads=2, quantiles=()
    )
    first, _ = once(partial(run, draws=64))
    ours, result = median_time(partial(run, draws=PATHS))
    row("kermack", ours, result.error, f"first call {first:.2g} s")
    times = []
    for chunks in (1, 2, 20):
        scan, keys = _scan(model, PATHS // chunks), list(jax.random.split(jax.random.key(1), chunks))

        def work(scan: Any = scan, keys: Any = keys) -> Array:
            with ThreadPoolExecutor(2) as pool:
                return sum(pool.map(lambda key: np.array(scan(key)), keys)) / PATHS

        scan(keys[0]).block_until_ready()
        seconds, sums = median_time(work)
        times.append(seconds)
        row(f"JAX scan, chunks: {chunks}", seconds, remark=_apart(result, sums[-1, 0]))
    verdict("speed-up over the fastest JAX scan", min(times) / ours, least=5)


def against_rebop() -> None:
    import rebop

    print("7. sir as a jump process, population 10,000, 10,000 runs, 251 times, one thread")
    run = partial(km.ensemble, "sir", cv=0, method="gillespie", population=10_000, seed=1, threads=1)
    first, _ = once(partial(run, draws=64))
    ours, result = median_time(partial(run, draws=PATHS))
    row("kermack, with moments and quantiles", ours, remark=f"first call {first:.2g} s")
    system = rebop.Gillespie()
    system.add_reaction(1e-4, ["s", "i"], ["i", "i"])
    system.add_reaction(1 / 3, ["i"], ["r"])

    def finals() -> Array:
        # Its documented `run` spends longer on building an xarray than on the jumps.
        found = []
        for seed in range(PATHS):
            system.gillespie.set_init({"s": 9900, "i": 100})
            counts = system.gillespie.run(25, 250, params={}, seed=seed, sparse=None, var_names=None)[1]
            found.append([counts[name][-1] for name in "sir"])
        return np.mean(found, axis=0) / 10_000

    theirs, means = median_time(finals)
    row("rebop, its Rust core called directly", theirs, remark=_apart(result, means))
    verdict("speed-up per thread", theirs / ours, least=1)
