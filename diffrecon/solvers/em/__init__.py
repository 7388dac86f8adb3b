"""The EM family, and the other methods for Poisson counts."""
