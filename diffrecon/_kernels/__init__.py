"""Projection kernels: tensors in, tensors out, no autograd. Internal.

``reference`` is plain torch and runs on any device. ``cpu`` is Numba and is tested against it.
"""
