"""Imports point one way, and none of them loads an extra."""

import ast
import importlib.util
import inspect
import subprocess
import sys
from pathlib import Path
from typing import Any

import sktucker

PACKAGE = Path(sktucker.__file__).parent
FEATURES = [
    "_compression",
    "_cv",
    "_incremental",
    "_monitor",
    "_nonnegative",
    "_robust",
    "_search",
    "_tensorsketch",
]
# From the bottom up. The places in one layer do not import each other.
LAYERS = [
    ["_max_size"],
    ["_thresholds", "_types", "_public", "_warnings"],
    ["_kernels"],
    ["_passes"],
    ["_tensors"],
    ["_inputs", "_model", "embeddings"],
    ["_solvers"],
    ["_missing"],
    ["_estimators"],
    ["_archive"],
    FEATURES,
]


def place(module):
    return module.split(".")[1]


def level(module):
    return next((at for at, layer in enumerate(LAYERS) if place(module) in layer), len(LAYERS))


def sources():
    for path in sorted(PACKAGE.rglob("*.py")):
        yield path.relative_to(PACKAGE), ast.parse(path.read_text())


def imports_of(path, tree):
    """Yield the importing module and each name it imports, in full."""
    parts = ("sktucker", *path.with_suffix("").parts)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(name, ".".join(parts[:-1]))
            yield from ((".".join(parts), f"{origin}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((".".join(parts), alias.name) for alias in node.names)


def imports():
    return [pair for source in sources() for pair in imports_of(*source)]


def test_an_import_of_a_whole_layer_is_seen():
    (pair,) = imports_of(Path("_kernels/products.py"), ast.parse("from .. import _solvers"))
    assert pair == ("sktucker._kernels.products", "sktucker._solvers")
    assert level(pair[1]) > level(pair[0])


def test_imports_point_down():
    internal = [pair for pair in imports() if pair[1].startswith("sktucker.")]
    assert len(internal) > 100
    across = [pair for pair in internal if place(pair[0]) != place(pair[1])]
    assert [(a, b) for a, b in across if level(a) < len(LAYERS) and level(b) >= level(a)] == []


def test_every_private_place_has_a_layer():
    places = {path.stem for path in PACKAGE.glob("_[a-z]*")}
    assert places <= {name for layer in LAYERS for name in layer}


def test_solvers_and_kernels_do_not_import_scikit_learn():
    users = {module.split(".")[1] for module, target in imports() if target.startswith("sklearn")}
    assert "_estimators" in users and not users & {"_missing", "_solvers", "_kernels"}


def test_import_loads_no_extra():
    script = """
import sys, sktucker
extras = {"dask", "distributed", "h5py", "jax", "matplotlib", "pyttb", "torch", "xarray", "zarr"}
extras |= {"sparse", "tqdm"}
assert not extras & set(sys.modules), extras & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_solvers_reach_data_only_through_tensors():
    solvers = [pair for pair in imports() if pair[0].startswith("sktucker._solvers")]
    assert any(target.startswith("sktucker._tensors") for _, target in solvers)
    assert [pair for pair in solvers if pair[1].startswith("sktucker._passes")] == []


def test_public_parameters_have_real_types():
    members = [getattr(sktucker, name) for name in sktucker.__all__]
    for module in filter(inspect.ismodule, list(members)):
        members += [getattr(module, name) for name in module.__all__]
    vague = set()
    for member in filter(callable, members):
        signature = inspect.signature(member)
        hints = {name: each.annotation for name, each in signature.parameters.items()}
        hints["return"] = signature.return_annotation
        vague |= {(member.__name__, name) for name, hint in hints.items() if hint in (Any, "Any")}
    assert vague == set()


def test_an_init_file_only_imports_and_exports():
    for path, tree in sources():
        for node in tree.body[1:] if path.name == "__init__.py" else []:
            names = [target.id for target in getattr(node, "targets", [])]
            assert isinstance(node, ast.ImportFrom) or names in (["__all__"], ["__version__"]), path
