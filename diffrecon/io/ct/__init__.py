"""Readers of projections. Each returns what its file says, and leaves the rest to ``guesses``."""
