"""Scripts that reproduce published results and measure speed. Run them with ``python -m``."""
