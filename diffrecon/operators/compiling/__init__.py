"""Support for ``torch.compile``."""
