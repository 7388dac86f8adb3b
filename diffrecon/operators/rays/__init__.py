"""Integrals along lines and over planes."""
