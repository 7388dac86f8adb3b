"""Methods whose prior is a denoiser."""
