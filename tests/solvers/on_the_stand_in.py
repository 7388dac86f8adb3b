"""A training step of each solver with each operator on a stand-in device. It prints what happened as JSON."""

import copy
import gc
import json
import sys
import warnings
from functools import partial

import torch
from torch.utils._python_dispatch import _disable_current_modes

import diffrecon as dr
from diffrecon.cli._kernel_cases import Trial
from diffrecon.operators.core import memory
from diffrecon.solvers.least_squares import landweber
from experiments.gpu import cases, stand_in
from experiments.gpu.stand_in import DEVICE, events
from tests.catalog import EVERY_OPERATOR, EVERY_SOLVER, parallel
from tests.helpers import error

SWEEPS = dr.ART, dr.MART, dr.SART  # they repeat one step for each view or ray, so two views show all that they do


def shorten_power_iterations():
    """Likewise, their third step does nothing that the second did not."""
    whole = memory.largest_eigenvalue
    memory.largest_eigenvalue = landweber.largest_eigenvalue = lambda *arguments: whole(*arguments[:-1], 2)


def step(solver, y, A, guide):
    if getattr(A, "own_physics", False):
        A = A.replace(**{"mask": guide[:, None]} if isinstance(A, dr.MRI) else {"attenuation": 0.01 * guide})
    if isinstance(solver, SWEEPS):
        views = slice(0, None, -(-A.range_shape[0] // 2))
        A, y = A.subset(views), y[:, views]
    x = solver(y, A, background=0.01, guide=guide)
    learned = [p for module in (solver, A) for p in module.parameters()]
    return x, *torch.autograd.grad((x * guide).abs().sum(), [y, *learned], materialize_grads=True)


def with_own_physics(name):
    A = EVERY_OPERATOR[name]()
    A.own_physics = True
    return A


BATCHED = {
    f"{name}, replaced": partial(with_own_physics, name) for name in ("fan", "rings", "list mode", "spect", "mri")
}


def pairs(chosen):
    """The arguments of each step that a solver accepts, on the host and on the device."""
    for row, (operator_name, build) in enumerate((EVERY_OPERATOR | BATCHED).items()):
        A = build().float()
        guide = 0.5 + torch.rand(2, *A.domain_shape)
        y = (A(guide).abs().detach() + 0.1).requires_grad_()
        moved = build()
        moved.H(y.detach())  # a default transpose checks itself once, and needs true values for that
        there = y.detach().to(DEVICE).requires_grad_(), moved.to(DEVICE), guide.to(DEVICE)
        for column, (solver_name, make) in enumerate(EVERY_SOLVER.items()):
            if chosen(row, column):
                solver = make()
                yield (solver_name, operator_name), (solver, y, A, guide), (copy.deepcopy(solver).to(DEVICE), *there)


def traffic(half):
    """The uploads and waits of each second step, or None if the solver refuses the operator."""
    stand_in.like_cuda()
    for names, _, there in pairs(lambda row, column: row % 2 == int(half)):
        with dr.skip_checks():
            try:
                step(*there)
            except ValueError:
                yield *names, None
                continue
            events.clear()
            step(*there)
        yield *names, {event: count for event, count in events.items() if event != "launch"}


def errors(every):
    """Against the host, without float64. Each solver meets several operators, and each operator several solvers."""
    stand_in.like_mps()
    for names, here, there in pairs(lambda row, column: (row + column) % int(every) == 0):
        try:
            with _disable_current_modes():
                wanted = step(*here)
        except ValueError:
            continue
        found = step(*there)
        yield *names, [float(error(a.cpu(), b)) for a, b in zip(found[:2], wanted)]


def job_traffic():
    """The uploads and waits in a second call of each case of the GPU's job that should have none."""
    stand_in.like_cuda()
    for name, prepare in (cases.WAITLESS | cases.LOSSES).items():
        with dr.skip_checks():
            torch.manual_seed(0)
            (work := prepare(Trial(12, 2, "auto", DEVICE)))()
            events.clear()
            torch.manual_seed(0)
            work()
        yield name, {event: count for event, count in events.items() if event != "launch"}


def job_errors():
    """Its cases against the host, in the deterministic mode. A loss has no reference, and must only be finite."""
    torch.use_deterministic_algorithms(True)
    for name, prepare in (cases.WAITLESS | cases.LOOKING | cases.LOSSES).items():
        found = [result.cpu() for result in prepare(Trial(12, 2, "auto", DEVICE))()]
        with _disable_current_modes():
            wanted = found if name in cases.LOSSES else prepare(Trial(12, 2, "auto", torch.device("cpu")))()
        yield name, max(float(error(a, b)) for a, b in zip(found, wanted))


def launches():
    """Eight MAP-EM updates and their backward pass."""
    stand_in.like_cuda()
    solver, A = dr.MAPEM(dr.priors.Gibbs("log-cosh", 0.1), 4, subsets=2), parallel().to(DEVICE)
    y = torch.ones(2, *A.range_shape).to(DEVICE).requires_grad_()
    with dr.skip_checks():
        for _ in range(2):
            events.clear()
            solver(y, A).sum().backward()
    yield events["launch"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gc.set_threshold(50_000)  # as in conftest
    torch.manual_seed(0)
    shorten_power_iterations()
    with stand_in.switched_on():
        for line in globals()[sys.argv[1]](*sys.argv[2:]):
            print(json.dumps(line), flush=True)
