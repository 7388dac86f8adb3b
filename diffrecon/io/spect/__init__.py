"""Readers of SPECT scans."""
