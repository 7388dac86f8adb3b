"""The job for a GPU, and what can be learned about the Triton kernels without one."""
