"""SPECT cameras."""
