"""Solving a model for many settings."""
