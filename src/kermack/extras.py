"""Packages that only some work needs."""

from __future__ import annotations

import importlib

from kermack.errors import InputError

_EXTRAS = {
    "bayes": ("sampling the posterior", "emcee", "emcee"),
    "cluster": ("a cluster", "distributed", "dask[distributed]"),
    "sbml": ("reading SBML", "libsbml", "python-libsbml"),
}


def require(extra: str) -> None:
    work, module, package = _EXTRAS[extra]
    try:
        importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{work} needs the extra kermack[{extra}]; install it with `pip install "{package}"`'
        ) from None
