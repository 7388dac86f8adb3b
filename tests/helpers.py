import math

import torch


def error(x, truth):
    """The relative L2 error."""
    x, truth = torch.as_tensor(x).detach().cpu(), torch.as_tensor(truth).detach().cpu()
    return float((x - truth).norm() / truth.norm())


def dense(A):
    """The operator's matrix in float64, one forward projection per column."""
    pixels = math.prod(A.domain_shape)
    return A(torch.eye(pixels, dtype=torch.float64).view(pixels, *A.domain_shape)).flatten(1).T


def dot_mismatch(A, dtype, batch=(), device="cpu"):
    """|<Ax, y> - <x, A.H y>| on signed inputs, relative to the size that such a product typically has."""
    if A(torch.zeros(A.domain_shape, dtype=dtype, device=device)).is_complex():
        dtype = torch.promote_types(dtype, torch.complex64)
    x, y = (torch.randn(*batch, *shape, dtype=dtype).to(device) for shape in (A.domain_shape, A.range_shape))
    x, y, Ax, AHy = (t.to(torch.complex128).flatten() for t in (x, y, A(x), A.H(y)))
    return float((torch.vdot(Ax, y) - torch.vdot(x, AHy)).abs() / (Ax.norm() * y.norm()) * math.sqrt(len(y)))


def with_parameters(module, call):
    """``call(module, *inputs)`` as a function of the inputs followed by the module's parameters, and their values."""

    class Caller(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.module = module

        def forward(self, *inputs):
            return call(self.module, *inputs)

    caller = Caller().double()
    names = [name for name, _ in caller.named_parameters()]

    def function(*values):
        cut = len(values) - len(names)
        return torch.func.functional_call(caller, dict(zip(names, values[cut:])), values[:cut])

    return function, [p.detach().clone().requires_grad_() for p in caller.parameters()]


def sharpness(image):
    """The steepest edges, relative to the image's range."""
    image = torch.as_tensor(image).float()
    steps = image.diff(dim=-1).abs().flatten()
    return float(steps.quantile(0.999) / image.flatten().quantile(0.999))
