"""Printing on any console. It needs no numpy, so that a command can start at once."""

import sys


def print_any_name() -> None:
    """Escape what the console cannot show, such as a Greek name in a legacy code page."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
