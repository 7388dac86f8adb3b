"""What can be learned about the Triton kernels without a GPU."""
