"""Solve one batch of draws in SIMD blocks, keeping only its moments."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from kermack.arrays import Array
from kermack.engine.codegen import SIMD_WIDTH
from kermack.engine.moments import Moments
from kermack.engine.problem import Breakdown, Problem, Solution
from kermack.engine.streaming import stream_explicit
from kermack.engine.tableaus import TABLEAUS
from kermack.errors import SolverError
from kermack.model.expression import dependents, symbol
from kermack.model.model import Model
from kermack.simulation.accuracy import Checked, explain, solve_checked
from kermack.simulation.methods import Plan
from kermack.simulation.problems import problem_of, system_of

# A block's stages should stay in cache, and its trajectories within a few megabytes.
_BLOCK_STATES = 320
_BLOCK_VALUES = 2**21
_CALIBRATION_DRAWS = 32
# The first draws must beat the tolerance by this factor, since later ones will be harder.
_CALIBRATION_MARGIN = 2


@dataclass
class Tally:
    """The moments of the compartments and of the definitions, and what went wrong on the way."""

    states: Moments
    definitions: Moments
    failed: int = 0
    first_failure: str = ""
    sign_changes: Counter[str] = field(default_factory=Counter)

    def fail(self, count: int, reason: str) -> None:
        self.failed += count
        self.first_failure = self.first_failure or (reason if count else "")

    def merge(self, other: Tally) -> None:
        self.states.merge(other.states)
        self.definitions.merge(other.definitions)
        self.fail(other.failed, other.first_failure)
        self.sign_changes += other.sign_changes


class Batches:
    """Each batch has its own random stream and a size set by the draws alone, so threads change nothing."""

    def __init__(self, model: Model, times: Array, draws: int, seed: int) -> None:
        self.model, self.times, self.draws, self.seed = model, times, draws, seed
        self.system = system_of(model)
        self.defined = system_of(model, [symbol(name) for name in model._parsed.definitions])
        self.nominal = model._parsed.values.nominal()
        self.size = 128 * min(max(draws // 4096, 1), 16)
        self.count = -(-draws // self.size)
        n = len(self.system.states)
        lanes = min(_BLOCK_STATES // n, _BLOCK_VALUES // (len(times) * (n + len(self.defined.outputs))), 64)
        self.lanes = max(2 ** (lanes.bit_length() - 1), SIMD_WIDTH) if lanes else SIMD_WIDTH

    @property
    def may_be_fractional(self) -> bool:
        values = self.model._parsed.values
        random = dependents((name for name, _ in values.distributions), values.constants)
        orders = self.model._parsed.orders
        return min(self.model._orders()) < 1 or any(not random.isdisjoint(order.names()) for order in orders)

    def empty_tally(self) -> Tally:
        rows = len(self.times)
        return Tally(Moments(rows * len(self.system.states)), Moments(rows * len(self.defined.outputs)))

    def calibrate(self, plan: Plan, monitor: Array) -> Checked:
        """Measure the error on the first draws, to find the local tolerance for all."""
        tally = self.empty_tally()
        plan = replace(plan, tol=plan.tol / _CALIBRATION_MARGIN) if plan.tol else plan
        problem = self.draw(0, tally)
        sample = range(min(problem.lanes, _CALIBRATION_DRAWS, self.lanes))
        if sample:
            try:
                return solve_checked(_block(problem, sample), plan, monitor)
            except Breakdown:
                pass
        for lane in range(problem.lanes):
            try:
                return solve_checked(problem.in_lanes([lane]), plan, monitor)
            except Breakdown as breakdown:
                tally.fail(1, str(explain(breakdown, plan)))
        raise SolverError(f"the first {tally.failed} draws all failed: {tally.first_failure}")

    def solve(self, index: int, plan: Plan, checked: Checked, monitor: Array) -> Tally:
        tally, setting, streamed = self.empty_tally(), checked.setting, 0
        problem = self.draw(index, tally)
        if checked.method in TABLEAUS and problem.lanes and problem.orders.min() == 1:
            tol, step = (0.0, setting) if plan.step else (setting, 0.0)
            sinks = (tally.states, self.defined, tally.definitions)
            streamed = stream_explicit(problem, checked.method, monitor, *sinks, tol=tol, step=step)
        for first in range(streamed, problem.lanes, self.lanes):
            lanes = range(first, min(first + self.lanes, problem.lanes))
            block = _block(problem, lanes)
            try:
                self._add(tally, block, plan.method.solve(block, setting, monitor), len(lanes))
            except Breakdown:
                # One bad draw stops its whole block, so solve these one by one.
                for single in (problem.in_lanes([lane]) for lane in lanes):
                    try:
                        self._add(tally, single, plan.method.solve(single, setting, monitor), 1)
                    except Breakdown as breakdown:
                        tally.fail(1, str(explain(breakdown, plan)))
        return tally

    def draw(self, index: int, tally: Tally) -> Problem:
        """The batch's valid draws."""
        count = min(self.size, self.draws - index * self.size)
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))
        values = self.model._parsed.values.draw(generator, count)
        for name, _ in self.model._parsed.values.distributions:
            tally.sign_changes[name] = int((values[name] < 0).sum()) if self.nominal[name] >= 0 else 0
        problem = problem_of(self.model, self.system, values, self.times, count)
        finite = np.isfinite(problem.constants).all(axis=0)
        in_range = ((problem.orders > 0) & (problem.orders <= 1)).all(axis=0)
        tally.fail(
            int((~finite).sum()), "a value defined by the random ones is not a number; give them `bounds`"
        )
        tally.fail(int((finite & ~in_range).sum()), "the order left (0, 1]; give it `bounds`")
        return problem if (finite & in_range).all() else problem.in_lanes(np.flatnonzero(finite & in_range))

    def _add(self, tally: Tally, block: Problem, solution: Solution, count: int) -> None:
        tally.states.add(solution.values.reshape(-1, block.lanes), count)
        if self.defined.outputs:
            defined = self.defined.values(block.lanes)(self.times, solution.values, block.constants)
            tally.definitions.add(defined.reshape(-1, block.lanes), count)


def _block(problem: Problem, lanes: range) -> Problem:
    """These consecutive lanes, with the last repeated to fill a SIMD vector."""
    if spare := -len(lanes) % SIMD_WIDTH:
        return problem.in_lanes([*lanes, *[lanes[-1]] * spare])
    return problem.in_lanes(slice(lanes[0], lanes[-1] + 1))
