"""Solvers under ``torch.compile``: one graph, with the set-up outside it."""

import copy
import gc
import weakref

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import diffrecon as dr
from diffrecon.operators.core import kernel_autograd
from diffrecon.priors._guide import uses_guide
from tests.catalog import EVERY_OPERATOR, EVERY_SOLVER, GRID, gibbs, mu, parallel, ring
from tests.helpers import error

pytestmark = pytest.mark.filterwarnings("ignore:.*needs every line")


@pytest.fixture(autouse=True)
def _fresh_compiler(monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr("torch.fx.config.do_not_emit_stack_traces", True, raising=False)  # a graph is the same without


def results(call, solver, A, y):
    """The image, and its gradients for the data and for all that is learned, as one vector."""
    guide = 0.5 + torch.rand(2, *A.domain_shape, generator=torch.Generator().manual_seed(0))
    x = call(y, A, background=0.01, guide=guide)
    inputs = [y, *solver.parameters(), *A.parameters()]
    gradients = torch.autograd.grad((x * guide).abs().square().sum(), inputs, materialize_grads=True)
    return x, torch.cat([gradient.flatten() for gradient in gradients])


def data(A):
    return (A(0.5 + torch.rand(2, *A.domain_shape)).abs().detach() + 0.1).requires_grad_()


def three_views():
    """For a graph that has a step for each."""
    return parallel().subset(slice(0, 3))


def needs_a_new_compiler():
    if torch.__version__ < "2.14":
        pytest.skip("as docs/devices.md says, torch 2.9 cannot compile this")


def assert_compiles(solver, build, backend="aot_eager"):
    y = data(build())
    if uses_guide(solver):
        needs_a_new_compiler()
    found = results(torch.compile(solver, fullgraph=True, backend=backend), solver, build(), y)
    assert all(error(a, b) < 1e-4 for a, b in zip(found, results(solver, solver, build(), y)))


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in EVERY_SOLVER if name != "StandardFrame"])
def test_every_solver_is_one_graph(name):
    assert_compiles(EVERY_SOLVER[name](), three_views if name == "SART" else parallel)


def test_a_standard_frame_runs_beside_the_graph():
    solver, y = EVERY_SOLVER["StandardFrame"](), data(parallel())
    assert torch.equal(torch.compile(solver, backend="eager")(y, parallel()), solver(y, parallel()))


@pytest.mark.parametrize(
    ("solver", "operator"),
    [
        *[("OSEM", name) for name in ("rings", "list mode", "spect", "sparse", "weighted", "composition", "own")],
        *[("OSEM", name) for name in ("learned map", "learned cone")],
        *[("FBPUNet", name) for name in ("rings", "cone", "half acquisition", "mri")],
        *[("LeastSquaresTV", name) for name in ("mri with decay", "learned resolution")],
    ],
)
def test_on_other_operators(solver, operator):
    assert_compiles(EVERY_SOLVER[solver](), EVERY_OPERATOR[operator])


@pytest.mark.parametrize("name", ["OSEM", "MAPEM", "KernelEM"])
def test_subsets_of_few_counts_are_merged_in_the_graph(name):
    needs_a_new_compiler()
    solver, A = dr.MAPEM(gibbs(), 1, 2) if name == "MAPEM" else EVERY_SOLVER[name](), ring()
    y = torch.poisson(torch.tensor([0.2, 50.0]).view(2, 1, 1).expand(2, *A.range_shape)).requires_grad_()
    found = results(torch.compile(solver, fullgraph=True, backend="aot_eager"), solver, A, y)
    assert all(error(a, b) < 1e-4 for a, b in zip(found, results(solver, solver, A, y)))


def test_weights_are_in_the_graph():
    solver, A = dr.BackProjection(), parallel()
    y, weights = data(A), data(A)
    images = [call(y, A, weights=weights) for call in (torch.compile(solver, fullgraph=True, backend="eager"), solver)]
    assert error(*images) < 1e-5 and error(*(torch.autograd.grad(x.square().sum(), weights)[0] for x in images)) < 1e-4


@pytest.mark.sweep
def test_with_the_default_compiler():
    # Trying out each set of vector instructions would take half of the time, and says nothing of our operators.
    with torch._inductor.config.patch({"cpp.vec_isa_ok": False}):
        assert_compiles(dr.OSEM(1, 2), EVERY_OPERATOR["learned resolution"], "inductor")


def test_the_norm_is_found_once(monkeypatch):
    A, solver, calls = parallel(), dr.learning.LearnedPrimalDual(2, 2, 2), []
    compiled, y, run = torch.compile(solver, fullgraph=True, backend="aot_eager"), data(A), kernel_autograd._Plans.run
    compiled(y, A)
    monkeypatch.setattr(kernel_autograd._Plans, "run", lambda *arguments: calls.append(1) or run(*arguments))
    compiled(y, A)
    assert len(calls) == 4  # a pair in each of two iterations


def test_one_graph_serves_each_patient():
    A, solver, counter = ring(attenuation=mu(GRID).float()), dr.OSEM(1, 2), CompileCounterWithBackend("aot_eager")
    compiled, y = torch.compile(solver, fullgraph=True, backend=counter), data(A)
    for B in (A, A.replace(attenuation=2 * A.attenuation), copy.deepcopy(A)):
        assert error(compiled(y, B), solver(y, B)) < 1e-6
        B.attenuation.mul_(0.5)
        assert error(compiled(y, B), solver(y, B)) < 1e-6
    assert counter.frame_count == 1


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_the_backward_pass_outlives_the_operator_and_then_frees_it(gradient):
    solver, y = dr.OSEM(1, 2, gradient=gradient), data(ring())
    compiled = torch.compile(solver, fullgraph=True, backend="aot_eager")
    wanted = torch.autograd.grad(compiled(y, A := ring(attenuation=mu(GRID))).square().sum(), y)[0]
    x, watcher = compiled(y, B := A.replace(attenuation=mu(GRID))), weakref.ref(B)
    del B
    gc.collect()
    assert error(torch.autograd.grad(x.square().sum(), y)[0], wanted) < 1e-6
    del x
    gc.collect()
    assert watcher() is None


@pytest.mark.parametrize("name", ["parallel", "ring"])
def test_function_transforms_inside_compiled_code(name):
    needs_a_new_compiler()
    A = EVERY_OPERATOR[name]()
    x, t = torch.rand(2, 3, *A.domain_shape)
    for function in (
        lambda: torch.func.jvp(A, (x,), (t,))[1],
        lambda: torch.vmap(A)(x),
        lambda: torch.func.grad(lambda x: A(x).square().sum())(x),
    ):
        assert error(torch.compile(function, backend="aot_eager")(), function()) < 1e-5


def test_second_derivatives_through_an_opaque_step():
    A = ring(attenuation=torch.nn.Parameter(mu(GRID).float()))
    x = torch.rand(A.domain_shape, requires_grad=True)

    def second(call):
        first = torch.autograd.grad(call(x).square().sum(), [x, A.attenuation], create_graph=True)
        return torch.stack(torch.autograd.grad(sum(part.square().sum() for part in first), [x, A.attenuation]))

    assert error(second(torch.compile(A, fullgraph=True, backend="eager")), second(A)) < 1e-5


@pytest.mark.parametrize("name", ["ring", "spect", "mri", None])
def test_an_exported_operator_outlives_its_original(name):
    A = EVERY_OPERATOR[name]().float() if name else dr.MRI(GRID, mu(GRID) > 0.02)
    x = torch.rand(A.domain_shape)
    exported, wanted = torch.export.export(A, (x,)).module(), A(x)
    del A
    gc.collect()
    assert error(exported(x), wanted) < 1e-5


def test_a_handle_from_another_process_is_refused():
    with pytest.raises(RuntimeError, match="another process"):
        torch.ops.diffrecon.linear(torch.ones(1, 154), torch.tensor(0), False, 204, 154, [])


@pytest.mark.parametrize(
    "make",
    [
        lambda A, values: A.replace(attenuation=values),
        lambda A, values: values.sum() * A,
        lambda A, values: dr.projector(A.geometry, A.grid, attenuation=values),
    ],
    ids=["replace", "weights", "projector"],
)
@pytest.mark.parametrize("solver", [dr.OSEM(1, 2), dr.FBP()], ids=["OSEM", "FBP"])
def test_an_operator_that_is_made_in_compiled_code(make, solver):
    A, values = ring(), mu(GRID).float().requires_grad_()
    y = data(A)

    def loss(values):
        return solver(y, make(A, 0.5 * values)).square().sum()

    found, wanted = (
        torch.autograd.grad(f(values), values)[0] for f in (torch.compile(loss, backend="aot_eager"), loss)
    )
    assert error(found, wanted) < 1e-4


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{"stop": 1e-2}, {"gradient": "implicit"}, {"progress": True}], ids=str)
@pytest.mark.filterwarnings("ignore:.*converged")
def test_other_loops_still_give_the_same(options):
    solver, A = dr.SVRG(dr.priors.Gamma(dr.Learned(1.0), 0.01), 1, 2, **options), parallel()
    y, compiled = data(A), torch.compile(solver, backend="aot_eager")
    assert all(error(a, b) < 1e-4 for a, b in zip(results(compiled, solver, A, y), results(solver, solver, A, y)))
