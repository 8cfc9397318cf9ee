"""Checks a stored result in exact arithmetic, with no solver and none of the code that assembled its LMIs."""
