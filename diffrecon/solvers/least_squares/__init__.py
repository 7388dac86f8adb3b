"""Methods for Gaussian noise."""
