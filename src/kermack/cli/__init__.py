"""The command line. Each command's file parses its options, calls the library and prints."""

from kermack.cli.app import main

__all__ = ["main"]
