"""Sweeps, simulation and reports."""
