"""Compartmental epidemic models: write one once, then simulate, analyse and report it.

The names in `__all__` are the public interface; every module below this one is private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kermack.analysis.analyze import analyze
    from kermack.analysis.results import Analysis, Equilibrium, ReproductionNumber
    from kermack.errors import InputError, KermackError, KermackWarning, SolverError
    from kermack.formats.model_file import gallery, load, new
    from kermack.model.derivatives import Caputo, Ordinary
    from kermack.model.model import Model
    from kermack.reporting.description import Description, show
    from kermack.reporting.report import Report, report
    from kermack.simulation.simulate import simulate
    from kermack.simulation.trajectory import Trajectory
    from kermack.uncertainty.ensemble import ensemble
    from kermack.uncertainty.statistics import Ensemble

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "Caputo",
    "Description",
    "Ensemble",
    "Equilibrium",
    "InputError",
    "KermackError",
    "KermackWarning",
    "Model",
    "Ordinary",
    "Report",
    "ReproductionNumber",
    "SolverError",
    "Trajectory",
    "analyze",
    "ensemble",
    "gallery",
    "load",
    "new",
    "report",
    "show",
    "simulate",
]

# Modules load at first use, so that `kermack --help` imports nothing heavy.
_MODULES = {
    "analysis.analyze": ("analyze",),
    "analysis.results": ("Analysis", "Equilibrium", "ReproductionNumber"),
    "errors": ("InputError", "KermackError", "KermackWarning", "SolverError"),
    "formats.model_file": ("gallery", "load", "new"),
    "model.derivatives": ("Caputo", "Ordinary"),
    "model.model": ("Model",),
    "reporting.description": ("Description", "show"),
    "reporting.report": ("Report", "report"),
    "simulation.simulate": ("simulate",),
    "simulation.trajectory": ("Trajectory",),
    "uncertainty.ensemble": ("ensemble",),
    "uncertainty.statistics": ("Ensemble",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"kermack.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'kermack' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
