"""Plain torch kernels: the readable definition of each projector."""
