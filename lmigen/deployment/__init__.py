"""A law as it is stored on the target, what holds for it, and every reason to refuse it."""
