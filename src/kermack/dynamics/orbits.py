"""Long runs of a model at one or many values, in SIMD blocks on all cores."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kermack.analysis.infection import find_infection
from kermack.analysis.snapshot import Snapshot
from kermack.arrays import Array
from kermack.dynamics.courses import MOST_ROWS, Clock, Course, Lengths, choose_course, clock_of, sample_times
from kermack.dynamics.regimes import RESTS, UNDECIDED, Attractor, Run, attractor_of
from kermack.dynamics.variational import Variational
from kermack.engine.problem import Breakdown, Problem
from kermack.engine.threads import in_parallel
from kermack.model.derivatives import Conformable, Map
from kermack.model.model import Model
from kermack.simulation.blocks import block_width, solve_in_blocks
from kermack.simulation.breakdowns import explain
from kermack.simulation.plans import choose_plan
from kermack.simulation.problems import Dynamics

# Steps of the solver for a small model: in a single run, and at each of many values.
_STEPS, _STEPS_EACH = 400_000, 20_000
_TOL = 1e-8


class Orbit(NamedTuple):
    """`tail[time, compartment]` is the end of a run that lasted `until`."""

    attractor: Attractor
    tail: Array
    until: float


class Orbits:
    """`chosen` gives one constant a value per run, or is empty."""

    def __init__(
        self, model: Model, chosen: Mapping[str, Array], lengths: Lengths, tol: float | None
    ) -> None:
        self.model, self.chosen, self.lengths, self.dynamics = model, chosen, lengths, Dynamics(model)
        self.count = max(map(len, chosen.values()), default=1)
        models = [model._with_constants({n: v[k] for n, v in chosen.items()}) for k in range(self.count)]
        self.clocks = [clock_of(one, lengths.period) for one in models]
        whole = self._problem(range(self.count), np.arange(2.0))
        self.plan = choose_plan(
            whole.in_lanes([int(whole.orders.min(axis=0).argmin())]), None, tol, None, _TOL
        )
        self.infection = find_infection(model)
        self.snapshot = Snapshot(models[self.count // 2], 0.0, self.infection.flows)
        self.obstacle = _obstacle(whole)
        self.kept = self.snapshot.kept | (not self.snapshot.kept.any())
        self.totals = self._lasting_totals()
        self.variational = None
        if not self.obstacle:
            self.variational = Variational(
                self.dynamics.system, self.kept, self.totals, whole.kind == Map.kind
            )
        self.size = len((self.variational or self.dynamics).system.states)

    def _lasting_totals(self) -> Array:
        """Those that hold at all times and values. A conformable map keeps none exactly."""
        snapshot, totals = self.snapshot, self.snapshot.totals
        if isinstance(self.model.derivative, Conformable):
            return totals[:0]
        states = snapshot.samples(snapshot.mask(()))
        for index, time in ((0, 0.37), (self.count - 1, 1e3), (self.count // 3, 0.0)):
            there = snapshot.moved(
                {n: v[index] for n, v in self.chosen.items()}, time * self.model._parsed.time.until
            )
            if (
                np.abs(there.rates(states) @ totals.T) > 1e-12 * there.gross(states) @ np.abs(totals).T
            ).any():
                return totals[:0]
        return totals

    def _problem(self, lanes: range, times: Array) -> Problem:
        values = self.model._parsed.values.given(
            {n: v[lanes.start : lanes.stop] for n, v in self.chosen.items()}
        )
        return self.dynamics.problem(values, times, len(lanes))

    def run(self, threads: int) -> Iterator[Orbit]:
        width = min(block_width(self.size, MOST_ROWS * self.size), 16 if self.clocks[0].step else 4)
        tasks = []
        for _, group in groupby(range(self.count), key=lambda lane: repr(self.clocks[lane])):
            lanes = list(group)
            tasks += [range(first, min(first + width, lanes[-1] + 1)) for first in lanes[::width]]
        for part in in_parallel(
            lambda index, monitor: list(self._block(tasks[index], monitor)),
            len(tasks),
            threads,
            "following the orbits",
        ):
            yield from part

    def _block(self, lanes: range, monitor: Array) -> Iterator[Orbit]:
        follow, count = partial(self._follow, self.clocks[lanes[0]], monitor), len(lanes)
        for part, _, result in solve_in_blocks(
            self._problem(lanes, np.arange(2.0)), range(count), count, follow
        ):
            if isinstance(result, Breakdown):
                unknown = np.full(self.variational.count if self.variational else 0, np.nan)
                nothing = np.full((1, self.kept.sum()), np.nan)
                yield Orbit(
                    Attractor(UNDECIDED, self._failure(result), None, unknown, unknown, nothing),
                    nothing,
                    math.nan,
                )
            else:
                yield from result[: len(part)]

    def _follow(self, clock: Clock, monitor: Array, problem: Problem) -> list[Orbit]:
        steps = (_STEPS if self.count == 1 else _STEPS_EACH) * min(max(30 / self.size, 0.1), 1)
        extended = self.variational.extended(problem) if self.variational else problem
        until, tol = self.model._parsed.time.until, self.plan.tol or _TOL
        if clock.step:
            course = Course(extended, self.plan.method, tol, steps * clock.step, clock.step)
        else:
            plain, longest = Course(problem, self.plan.method, tol), self.lengths.until or 1e5 * until
            span = (min(until, longest) / 64, longest)
            course = choose_course(plain, extended, clock.period is None, span, steps, monitor)
        spread, tail = sample_times(self.lengths, clock, course)
        times = np.union1d(spread, tail)
        values = course.solve(times, monitor).values
        early, late = (values[np.searchsorted(times, one)] for one in (spread, tail))
        if not clock.beat:
            late = Course(problem, self.plan.method, tol).sharpened(
                tail, late[:, : len(problem.initial)], monitor
            )
        count = self.variational.count if self.variational and course.problem is extended else 0
        orbits, states = [], np.flatnonzero(self.kept)
        for lane in range(problem.lanes):
            run = Run(
                spread=early[:, states, lane],
                tail=late[:, states, lane],
                logs=early[:, early.shape[1] - count :, lane],
                span=(spread[-1] - spread[0]) / (clock.step or 1),
                scale=np.abs(np.vstack([problem.initial[states, lane], early[:, states, lane]])).max(axis=0),
                is_strobed=bool(clock.beat),
                is_free=clock.period is None and not clock.step,
            )
            attractor = attractor_of(run)
            if self.variational and clock.period is None and (attractor.reason == RESTS or not count):
                state = late[-1, : len(self.kept), lane]
                exponents = self.variational.at_rest(times[-1], state, problem.constants[:, [lane]])
                error = np.full(len(exponents), 100 * tol * np.abs(exponents).clip(0, 1e3).max())
                attractor = attractor._replace(exponents=exponents, uncertainty=error)
            orbits.append(Orbit(attractor, run.tail, float(times[-1])))
        return orbits

    def _failure(self, breakdown: Breakdown) -> str:
        if breakdown.state in self.dynamics.states:
            return str(explain(breakdown))
        return (
            f"the orbit leaves all bounds, or the rates have no finite slope, near t = {breakdown.time:.6g}"
        )


def _obstacle(problem: Problem) -> str:
    """Why the model has no exponents here, if so."""
    if problem.system.delayed or problem.events:
        return "delays" if problem.system.delayed else "events"
    if problem.has_memory:
        return "a memory"
    return "a conformable derivative without a step" if problem.kind == Conformable.kind else ""
