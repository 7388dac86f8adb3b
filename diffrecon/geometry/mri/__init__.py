"""K-space."""
