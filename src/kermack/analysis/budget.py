"""A time limit for symbolic work."""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from mpmath.libmp import NoConvergence
from sympy.polys.polyerrors import BasePolynomialError

from kermack.analysis.symbolic import NoFormula

_Result = TypeVar("_Result")
_stopping = threading.RLock()


class _OutOfTime(BaseException):
    """Not an `Exception`, so that no `except Exception` inside SymPy swallows it."""


def within_seconds(seconds: float, work: Callable[[], _Result]) -> _Result:
    """The result of `work`, or `TimeoutError`. Work that runs out of time is stopped, not abandoned."""
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except _OutOfTime:
            pass
        except Exception as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=run, daemon=True)
    worker.start()
    try:
        return outcome.result(seconds)
    finally:
        if not outcome.done():
            _stop(worker)


def _stop(worker: threading.Thread) -> None:
    """Interrupt it until it ends. An interruption that lands in a finaliser is lost, and no fault."""

    def report(lost: Any) -> None:
        if lost.exc_type is not _OutOfTime:
            usual(lost)

    with _stopping:
        usual, sys.unraisablehook = sys.unraisablehook, report
        try:
            while worker.is_alive():
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(worker.ident or 0), ctypes.py_object(_OutOfTime)
                )
                worker.join(0.5)
        finally:
            sys.unraisablehook = usual


def attempt(seconds: float, work: Callable[[], _Result]) -> _Result | NoFormula:
    """The result of symbolic work, or why there is none."""
    try:
        return within_seconds(max(seconds, 0), work)
    except TimeoutError:
        return NoFormula("the algebra ran out of time")
    except NoFormula as reason:
        return reason
    except (ArithmeticError, NotImplementedError, RecursionError, BasePolynomialError, NoConvergence):
        return NoFormula("the algebra is beyond SymPy")
