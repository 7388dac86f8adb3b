"""A method and its weights, worked out from a scan."""
