"""Projection kernels: tensors in, tensors out. Only ``fused`` brings its own autograd. Internal.

``tables`` holds what the kernels read. The three back ends each hold kernels, in files of the same names:
``reference`` is plain torch and runs on any device, and ``cpu`` (Numba) and ``gpu`` (Triton) are tested against it.
"""
