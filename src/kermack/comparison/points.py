"""Measure a model at many sets of values, in SIMD blocks on all cores."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.comparison.measures import Measure, summaries, unsure_note
from kermack.engine.problem import Breakdown, Problem
from kermack.engine.threads import in_parallel
from kermack.errors import InputError, SolverError, quoted
from kermack.formats.export import readable
from kermack.model.derivatives import RiemannLiouville
from kermack.model.model import Model
from kermack.simulation import caveats
from kermack.simulation.accuracy import Checked, explain, solve_checked
from kermack.simulation.blocks import block_width, solve_in_blocks
from kermack.simulation.plans import choose_plan
from kermack.simulation.problems import Dynamics

TOL = 1e-6
# Peaks do not depend on these times; they serve the error estimate and the search for negative values.
_CHECKED_TIMES = 24


@dataclass
class Measured:
    """`values[measure, point]`, with NaN where the run failed. `remarks` holds the points of each caveat."""

    values: Array
    method: str = ""
    error: float = 0.0
    failures: list[tuple[int, str]] = field(default_factory=list)
    remarks: dict[str, list[int]] = field(default_factory=dict)


class Points:
    """`chosen` gives some of the model's constants one value per point."""

    def __init__(
        self, model: Model, chosen: Mapping[str, Array], measures: Sequence[Measure], until: float | None
    ) -> None:
        self.model, self.chosen, self.measures = model, chosen, measures
        self.count = len(next(iter(chosen.values())))
        self.dynamics = Dynamics(model)
        self.observed = list(dict.fromkeys(measure.expression for measure in measures))
        self.observing = self.dynamics.observing(self.observed)
        span = model._parsed.time
        end = float(span.grid(until, every=until or span.until)[-1])
        self.times = np.linspace(0, end, _CHECKED_TIMES + 1)
        if isinstance(model.derivative, RiemannLiouville):
            self.times = np.union1d(self.times[1:], min(span.spacing(end), end))
        self.width = block_width(len(self.dynamics.states), len(self.times) * len(self.observing.states))

    def values(self, part: slice) -> dict[str, Any]:
        return self.model._parsed.values.given({name: column[part] for name, column in self.chosen.items()})

    def problem(self, part: slice) -> Problem:
        return self.dynamics.problem(
            self.values(part), self.times, len(range(self.count)[part]), self.observed
        )

    def place(self, point: int) -> str:
        return ", ".join(
            f"{quoted(name)} = {readable(float(column[point]))}" for name, column in self.chosen.items()
        )

    def measure(
        self, tol: float | None, method: str | None, step: float | None, threads: int
    ) -> tuple[Measured, list[str]]:
        size = self.width * min(max(self.count // (16 * self.width), 1), 16)
        parts = [slice(first, first + size) for first in range(0, self.count, size)]
        lowest = self.problem(slice(point := self._lowest_order(), point + 1))
        plan = choose_plan(lowest, method, tol, step, TOL)

        def solve(index: int, monitor: Array) -> Measured:
            problem, first = self.problem(parts[index]), parts[index].start
            part = Measured(np.full((len(self.measures), problem.lanes), np.nan))
            for lanes, block, result in solve_in_blocks(
                problem, range(problem.lanes), self.width, lambda block: solve_checked(block, plan, monitor)
            ):
                if isinstance(result, Breakdown):
                    part.failures.append((first + lanes[0], str(explain(result, plan))))
                else:
                    self._add(part, first, lanes, block, result)
            return part

        whole = Measured(np.empty((len(self.measures), self.count)))
        for where, part in zip(parts, in_parallel(solve, len(parts), threads, "solving"), strict=True):
            whole.values[:, where] = part.values
            whole.method, whole.error = whole.method or part.method, max(whole.error, part.error)
            whole.failures += part.failures
            for remark, points in part.remarks.items():
                whole.remarks.setdefault(remark, []).extend(points)
        return whole, [*self._notes(whole, point, lowest), *caveats.of_error(whole.error, plan)]

    def _lowest_order(self) -> int:
        """The point with the lowest order, once all points are known to be valid."""
        lowest = []
        for first in range(0, self.count, 4096):
            problem = self.problem(part := slice(first, first + 4096))
            for faulty, reason in self.dynamics.faults(self.values(part), problem):
                if faulty.any():
                    raise InputError(
                        f"at {self.place(first + int(faulty.argmax()))}, {reason}; narrow the range"
                    )
            lowest.append(problem.orders.min(axis=0))
        return int(np.concatenate(lowest).argmin())

    def _add(self, part: Measured, first: int, lanes: range, block: Problem, checked: Checked) -> None:
        def remark(text: str, where: np.ndarray) -> None:
            if where[: len(lanes)].any():
                part.remarks.setdefault(text, []).extend(
                    first + lanes[0] + np.flatnonzero(where[: len(lanes)])
                )

        solution = checked.solution
        recorded = self.observing.values(block.lanes)(self.times, solution.inputs, block.constants)
        found = summaries(checked, self.times, recorded)
        for row, (text, summary, expression) in enumerate(self.measures):
            at = self.observed.index(expression)
            part.values[row, lanes.start : lanes.stop] = found[summary][at, : len(lanes)]
            remark(
                f"{quoted(text)} is undefined; look for a division by zero in it",
                ~np.isfinite(found[summary][at]),
            )
            if summary.startswith("arg"):
                remark(unsure_note(quoted(text)), found["unsure"][int(summary == "argmin"), at])
        below = caveats.clearly_negative(solution.values, checked.error).any(axis=0) & (block.initial >= 0)
        for name, where in zip(self.model._parsed.compartments, below, strict=False):
            remark(caveats.negative(self.model, name, "at times"), where)
        part.method, part.error = solution.method, max(part.error, checked.error)

    def _notes(self, whole: Measured, point: int, problem: Problem) -> Iterator[str]:
        def counted(points: Sequence[int]) -> str:
            return f"at {len(points):,} of {self.count:,} points, the first at {self.place(points[0])}"

        if len(whole.failures) == self.count:
            raise SolverError(f"the run failed at every point. At {self.place(0)}: {whole.failures[0][1]}")
        if whole.failures:
            failed = [point for point, _ in whole.failures]
            yield f"the run failed {counted(failed)}, and these are left empty: {whole.failures[0][1]}"
        yield from (f"{counted(points)}: {remark}" for remark, points in whole.remarks.items())
        there = self.model._with_constants({name: column[point] for name, column in self.chosen.items()})
        yield from (
            f"at {self.place(point)}, for one: {note}"
            for note in caveats.of_setting(there, problem, whole.method)
        )
        yield from caveats.of_peaks(problem)
