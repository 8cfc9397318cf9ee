"""The base of every error that lmigen or a solver script raises on purpose."""


class LmigenError(Exception):
    """A mistake in the input. The message names the cause and the fix."""
