"""Stability, norms, state feedback and observers for uncertain plants."""
