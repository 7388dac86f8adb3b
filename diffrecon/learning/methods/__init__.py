"""Solvers that are built around networks."""
