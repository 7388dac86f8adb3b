"""Simulated measurements."""

from diffrecon.simulation._monte_carlo import monte_carlo, probability_matrix
from diffrecon.simulation._noise import gaussian_noise, lambert_beer_noise, poisson_noise

__all__ = ["gaussian_noise", "lambert_beer_noise", "monte_carlo", "poisson_noise", "probability_matrix"]
