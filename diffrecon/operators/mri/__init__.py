"""Fourier encoding."""
