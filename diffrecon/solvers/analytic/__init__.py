"""Inversion formulas."""
