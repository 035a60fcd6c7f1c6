"""Check kermack against the SBML Test Suite and BioModels: `python conformance/sbml.py [FOLDER]`.

FOLDER holds `sbml-suite`, `sbml-stochastic` and `sbml-epi`; by default it is `../shared/data`.
"""

from __future__ import annotations

import multiprocessing
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import libsbml
import numpy as np

import kermack as km
from kermack.arrays import Array
from kermack.engine.threads import available_cores

DATA = Path(__file__).resolve().parent.parent.parent / "shared" / "data"
PASSED, REFUSED, SKIPPED, FAILED = "passed", "refused", "skipped", "FAILED"
FIRST_DRAWS, SAMPLES = 1000, 8
BIOMODEL_TIMES, BIOMODEL_ERROR = np.linspace(0, 365, 366), 1e-5


class Outcome(NamedTuple):
    verdict: str
    remark: str = ""


class Case:
    """A folder of the test suite: a model, its settings and the expected table."""

    def __init__(self, folder: Path) -> None:
        self.file = max(folder.glob("*-sbml-l*.xml"))
        lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
        self.settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
        header, *rows = next(folder.glob("*-results.csv")).read_text().strip().splitlines()
        table = np.loadtxt(rows, delimiter=",", ndmin=2)
        self.expected = dict(zip((name.strip() for name in header.split(",")[1:]), table.T[1:], strict=True))
        start, duration = float(self.settings["start"]), float(self.settings["duration"])
        self.times = start + np.arange(len(table)) * duration / int(self.settings["steps"])

    def listed(self, key: str) -> list[str]:
        return [word.strip() for word in self.settings[key].strip("()").split(",") if word.strip()]


def _constant(model: km.Model, file: Path, id_: str) -> float:
    """What does not vary has no column; a size of 1 or a plain stoichiometry is not even a parameter."""
    if id_ in model.parameters:
        return model.parameters[id_]
    document = libsbml.readSBMLFromFile(str(file))
    element = document.getModel().getElementBySId(id_)
    return element.getSize() if isinstance(element, libsbml.Compartment) else element.getStoichiometry()


def semantic(folder: Path) -> Outcome:
    case = Case(folder)
    try:
        model = km.load(case.file)
    except km.InputError as error:
        if "varying lags" not in str(error):
            raise
        return Outcome(REFUSED, "its lag varies")
    amounts = km.simulate(model, times=case.times)
    concentrations = km.simulate(model, times=case.times, concentrations=True)
    absolute, relative = float(case.settings["absolute"]), float(case.settings["relative"])
    for id_, expected in case.expected.items():
        run = concentrations if id_ in case.listed("concentration") else amounts
        got = run[id_] if id_ in run.names else np.full(len(expected), _constant(model, case.file, id_))
        if (wrong := ~np.isclose(got, expected, relative, absolute, equal_nan=True)).any():
            at = wrong.argmax()
            return Outcome(FAILED, f"{id_} is {got[at]:g} at t = {case.times[at]:g}, not {expected[at]:g}")
    return Outcome(PASSED)


def _misses(case: Case, model: km.Model, draws: int) -> set[str]:
    """The statistics and times that lie outside the suite's ranges, in one sample."""
    sample = km.ensemble(model, method="gillespie", draws=draws, seed=draws, times=case.times, threads=1)
    misses = set()
    for id_ in case.listed("variables"):
        mean, sd, got = case.expected[f"{id_}-mean"], case.expected[f"{id_}-sd"], sample[id_]
        with np.errstate(all="ignore"):
            scores = {
                "mean": np.sqrt(draws) * (got["mean"] - mean) / sd,
                "sd": np.sqrt(draws / 2) * (got["variance"] / sd**2 - 1),
            }
        is_exact = np.isclose(got["mean"], mean) & np.isclose(got["variance"], 0)
        for statistic, score in scores.items():
            low, high = map(float, case.listed(f"{statistic}Range"))
            is_right = np.where(sd > 0, (low < score) & (score < high), is_exact)
            misses |= {f"{id_}-{statistic} at t = {time:g}" for time in case.times[~is_right]}
    return misses


def stochastic(folder: Path) -> Outcome:
    """A right simulator misses now and then, but not at the same point in sample after sample.

    It misses often where tails are heavy, since the score of the variance assumes normal ones. Each new
    sample is twice the size, which raises the scores of a wrong simulator and leaves those of a right one.
    """
    case = Case(folder)
    model = km.load(case.file)
    first = misses = _misses(case, model, FIRST_DRAWS)
    samples = 1
    while misses and samples < SAMPLES:
        misses = misses & _misses(case, model, FIRST_DRAWS * 2**samples)
        samples += 1
    if misses:
        return Outcome(FAILED, f"{len(misses)} points miss in all {SAMPLES} samples, such as {min(misses)}")
    return Outcome(
        PASSED, f"{len(first)} points missed at first; none did in all {samples} samples" if first else ""
    )


def _peer_values(file: Path, names: tuple[str, ...]) -> Array:
    import roadrunner

    peer = roadrunner.RoadRunner(str(file))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-12, 1e-20
    return np.array(peer.simulate(times=BIOMODEL_TIMES.tolist(), selections=list(names)))


def trajectory(file: Path) -> Outcome:
    if not find_spec("roadrunner"):
        return Outcome(SKIPPED, "libroadrunner is not installed")
    run = km.simulate(file, times=BIOMODEL_TIMES)
    expected = _peer_values(file, run.names)
    # A constant has no range, and must agree but for rounding.
    ranges = np.maximum(np.ptp(expected, axis=0), 1e-8 * np.abs(expected).max(axis=0) + 1e-300)
    errors = np.abs(run.values - expected).max(axis=0) / ranges
    verdict = PASSED if errors.max() <= BIOMODEL_ERROR else FAILED
    return Outcome(verdict, f"error {errors.max():.0e}, in {run.names[errors.argmax()]}")


def reproduction(file: Path) -> Outcome:
    analysis = km.analyze(file)
    if analysis.R0.value is not None:
        return Outcome(PASSED if analysis.R0.value >= 0 else FAILED, f"R0 = {analysis.R0.value:.4g}")
    reasons = [note for note in analysis.notes if "R0" in note]
    return Outcome(REFUSED, reasons[0]) if reasons else Outcome(FAILED, "no R0, and no reason")


CHECKS = {
    "R0 of BioModels": (reproduction, "sbml-epi/*.xml"),
    "stochastic cases": (stochastic, "sbml-stochastic/[0-9]*"),
    "BioModels beside libroadrunner": (trajectory, "sbml-epi/*.xml"),
    "semantic cases": (semantic, "sbml-suite/*/[0-9]*"),
}


def _judged(check: Callable[[Path], Outcome], path: Path) -> Outcome:
    warnings.simplefilter("ignore", km.KermackWarning)
    try:
        return check(path)
    except km.KermackError as error:
        return Outcome(FAILED, str(error))


def main(data: Path) -> int:
    failures = 0
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        jobs = {
            title: {path.stem: pool.submit(_judged, check, path) for path in sorted(data.glob(pattern))}
            for title, (check, pattern) in CHECKS.items()
        }
        for title, cases in jobs.items():
            outcomes = {name: job.result() for name, job in cases.items()}
            counts = Counter(verdict for verdict, _ in outcomes.values())
            summary = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
            print(f"{title}: {summary or f'skipped, since {data} does not hold them'}")
            for name, (verdict, remark) in outcomes.items():
                if remark:
                    print(f"  {name} {verdict}: {remark}")
            failures += counts[FAILED]
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else DATA))
