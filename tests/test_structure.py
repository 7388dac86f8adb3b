"""The rules of docs/architecture.md that import-linter cannot hold."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import diffrecon as dr
from diffrecon import geometry

ROOT = Path(dr.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(ROOT.rglob("*.py"))}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def attributes_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(member, ast.FunctionDef):
                yield member.name
            elif isinstance(member, (ast.Assign, ast.AnnAssign)):
                yield from (n.id for n in ast.walk(member) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))


def attributes_read(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            yield str(getattr(node.args[1], "value", ""))


def trespasses(trees):
    owners = defaultdict(set)
    for path, tree in trees.items():
        for name in attributes_defined(tree):
            owners[name].add(path.parts[0])
    return sorted(
        f"{path}: {name}"
        for path, tree in trees.items()
        for name in set(attributes_read(tree))
        if is_private(name) and owners[name] and path.parts[0] not in owners[name]
    )


def test_no_package_reads_a_private_attribute_of_another():
    assert not trespasses(TREES)
    intruder = {Path("io/new.py"): ast.parse("A._model, getattr(grid, '_plane')")}
    assert trespasses(TREES | intruder) == [f"{Path('io/new.py')}: {name}" for name in ("_model", "_plane")]


def imports_of(tree):
    """Each imported module or name, in full. Those that only annotations need are left out."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imports_of(node)


def reaches_inside(path, name):
    """Past another package's ``__init__``, or to an underscore module of a folder that the file is not in."""
    top, *parts = name.split(".")
    if top != "diffrecon" or not parts:
        return False
    hidden = [k for k, part in enumerate(parts) if is_private(part)]
    if any(tuple(parts[:k]) != path.parts[:k] for k in hidden if (ROOT.joinpath(*parts[:k])).is_dir()):
        return True
    return parts[0] not in (path.parts[0], "_kernels") and (ROOT / parts[0]).is_dir() and len(parts) > 2


def test_packages_import_each_other_only_through_their_init():
    assert not [
        (str(path), name) for path, tree in TREES.items() for name in imports_of(tree) if reaches_inside(path, name)
    ]
    for name in ("geometry._grid.plane_of", "geometry._grid", "solvers.em.mlem.MLEM", "io.ct._new.read"):
        assert reaches_inside(Path("io/new.py"), f"diffrecon.{name}")


def test_one_file_holds_the_private_names_of_torch():
    users = [str(path) for path in TREES if re.search(r"\btorch(\.\w+)*\._[A-Za-z]", ast.unparse(TREES[path]))]
    assert users == ["_torch.py"]


def scanner_classes():
    found = {"MRI", "SpinWarp", "EchoPlanar"}
    for name in geometry.__all__:
        if issubclass(kind := getattr(geometry, name), dr.Geometry):
            found |= {base.__name__ for base in kind.__mro__} - {"Geometry", "object"}
    return found


def branches_on_a_scanner(tree, scanners):
    for node in ast.walk(tree):
        tests = []
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            tests = node.args[1:]
        elif isinstance(node, ast.Dict):
            tests = [key for key in node.keys if key is not None]
        elif isinstance(node, (ast.Compare, ast.MatchClass)):
            tests = [node]
        if any(getattr(n, "id", getattr(n, "attr", None)) in scanners for test in tests for n in ast.walk(test)):
            return True
    return False


def test_at_most_eight_files_branch_on_a_scanners_class():
    files = [str(path) for path, tree in TREES.items() if branches_on_a_scanner(tree, scanner_classes())]
    assert 0 < len(files) <= 8, files


def test_no_import_cycle():
    def module(path):
        return ".".join(("diffrecon", *path.with_suffix("").parts)).removesuffix(".__init__")

    graph = {module(path): set() for path in TREES}
    for path, tree in TREES.items():
        graph[module(path)] = {name if name in graph else name.rpartition(".")[0] for name in imports_of(tree)}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_editing_a_helper_recompiles_the_kernel(tmp_path):
    shutil.copytree(ROOT, tmp_path / "diffrecon", ignore=shutil.ignore_patterns("__pycache__", "models"))
    folder = tmp_path / "diffrecon" / "_kernels" / "cpu"
    (folder / "trial.py").write_text(
        "from diffrecon._kernels.cpu.helper import VALUE\n"
        "from diffrecon._kernels.cpu.runtime import kernel\n"
        "@kernel\n"
        "def answer():\n"
        "    return VALUE\n"
    )
    # Forgetting the package's modules is as good as a new process, and spares importing torch again.
    script = """
import pathlib, sys
for value in (1, 1, 22):
    pathlib.Path("diffrecon/_kernels/cpu/helper.py").write_text(f"VALUE = {value}")
    for name in [name for name in sys.modules if name.startswith("diffrecon")]:
        del sys.modules[name]
    from diffrecon._kernels.cpu.trial import answer
    print(answer(), sum(answer.stats.cache_hits.values()))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout.split() == ["1", "0", "1", "1", "22", "0"], run.stderr
