"""Triton kernels, for CUDA tensors or Triton's interpreter."""
