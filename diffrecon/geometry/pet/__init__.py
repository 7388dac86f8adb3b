"""PET scanners, and lists of their events."""
