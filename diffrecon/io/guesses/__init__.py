"""The step after reading: it fills in what a file left open, and records each guess."""
