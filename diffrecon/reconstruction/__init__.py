"""Solvers with settings that are worked out from a scan. The command line uses the same ones."""
