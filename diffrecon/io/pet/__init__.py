"""Readers of PET scans."""
