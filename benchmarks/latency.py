"""Workloads 8 and 9: the wait for a first result."""

from __future__ import annotations

import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import peers
from measuring import median_time, range_error, row, verdict

import kermack as km


def new_model() -> None:
    print("8. A new 5-state model to its first result, in a running process")
    polio, serial = km.load("polio"), count(1)
    reference = km.simulate(polio, tol=1e-13).values

    def ours() -> km.Trajectory:
        # An extra term, too small to matter, makes each model one that nothing has compiled before.
        tables = polio.to_dict()
        tables["equations"]["R"] += f" - {next(serial)}e-30*S"
        return km.simulate(km.Model(**tables))

    def theirs() -> np.ndarray:
        return np.asarray(peers.diffrax_solver(1e-8)(np.array([list(polio.parameters.values())])))[:, :, 0]

    theirs()
    peer_seconds, values = median_time(theirs)
    row("diffrax", peer_seconds, range_error(values, reference))
    seconds, result = median_time(ours)
    row("kermack", seconds, range_error(result.values, reference))
    verdict("speed-up", peer_seconds / seconds, least=20)


def command() -> None:
    print("9. kermack simulate sir, kernels cached")

    def seconds_of(*arguments: str) -> float:
        subprocess.run(arguments, capture_output=True, check=True)
        return median_time(lambda: subprocess.run(arguments, capture_output=True, check=True))[0]

    baseline = seconds_of(sys.executable, "-c", "import numba, sympy")
    row('python -c "import numba, sympy"', baseline)
    seconds = seconds_of(str(Path(sys.executable).with_name("kermack")), "simulate", "sir")
    row("kermack simulate sir", seconds)
    verdict("time ratio", seconds / baseline, most=2)
