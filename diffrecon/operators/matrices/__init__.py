"""Explicit matrices."""
