"""The commands under one entry point, and the exit status of each way to end."""

from __future__ import annotations

import gc
import io
import os
import sys
from typing import Annotated

import typer

from kermack.cli import (
    analyze,
    bifurcate,
    chaos,
    check,
    compare,
    control,
    convert,
    data,
    ensemble,
    fit,
    gallery,
    new,
    optimize,
    prove,
    report,
    sensitivity,
    series,
    show,
    simulate,
    sweep,
)
from kermack.cli.bundles import unbundled
from kermack.cli.terminal import say
from kermack.errors import InputError, KermackError
from kermack.version import __version__

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    gallery.gallery,
    new.new,
    show.show,
    simulate.simulate,
    compare.compare,
    sweep.sweep,
    analyze.analyze,
    prove.prove,
    check.check,
    bifurcate.bifurcate,
    chaos.chaos,
    control.control,
    ensemble.ensemble,
    sensitivity.sensitivity,
    series.series,
    data.data,
    fit.fit,
    optimize.optimize,
    convert.convert,
    report.report,
):
    app.command(no_args_is_help=command is not gallery.gallery)(unbundled(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kermack {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Simulate and analyse compartmental epidemic models.

    Try `kermack gallery`, then `kermack report sir`.
    """


def run(arguments: list[str]) -> int:
    """Run a command line and return its exit status. No traceback reaches the user."""
    try:
        app(arguments, prog_name="kermack")
    except SystemExit as ending:
        return int(ending.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except KermackError as error:
        say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        say("error: out of memory; record fewer times, or use fewer threads")
        return FAILED
    except Exception as error:
        if os.environ.get("KERMACK_DEBUG"):
            raise
        say(f"error: a fault in kermack ({type(error).__name__}: {error}); set KERMACK_DEBUG=1 to see where")
        return FAILED
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    # Importing Numba and SymPy makes many objects and little garbage.
    gc.set_threshold(100_000, 50, 100)
    status = run(sys.argv[1:])
    if status == INTERRUPTED:
        say("interrupted")
        os._exit(status)  # A worker may be inside the compiler, which cannot be shut down in order.
    gc.freeze()
    sys.exit(status)
