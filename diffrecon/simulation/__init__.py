"""Simulated measurements."""

from diffrecon.simulation._noise import gaussian_noise, lambert_beer_noise, poisson_noise

__all__ = ["gaussian_noise", "lambert_beer_noise", "poisson_noise"]
