"""Beams from an X-ray source."""
