"""Imports point down the list in CONTRIBUTING.md, and reach only a package's interface."""

import ast

from tests.support import ROOT

LEVELS = [
    ["__init__"],
    ["distillation", "regressor", "share_model"],
    ["share_spread"],
    ["_outputs"],
    ["layers", "losses", "metrics"],
    ["distribution"],
    ["ops"],
    ["_output_shares"],
    ["_spread"],
    ["_sampling"],
    ["_family"],
    ["_kernel"],
    ["_loops"],
    ["_hub"],
    ["_checks", "_marks"],
    ["_backend"],
    ["_row_labels"],
    ["_limits", "_warnings"],
    ["_arrays"],
]
DEPTH = {name: depth for depth, names in enumerate(LEVELS) for name in names}


def imports():
    for path in (ROOT / "keras_cc").rglob("*.py"):
        owner = path.relative_to(ROOT / "keras_cc").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((owner, f"{node.module}.{name.name}") for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((owner, name.name) for name in node.names)


def test_imports_point_down_and_stop_at_interfaces():
    for owner, name in imports():
        root, *parts = name.split(".")
        if root == "keras_cc" and parts[0] != owner:
            assert DEPTH[parts[0]] > DEPTH[owner], f"{owner} imports {name}"
            assert len(parts) <= 2, name
            assert not any(part.startswith("_") for part in parts[1:]), name


def test_only_the_distributions_import_tfp():
    owners = {owner for owner, name in imports() if name.startswith("tensorflow_probability")}
    assert owners == {"distribution"}


def test_code_for_every_backend_has_no_augmented_assignment():
    """On PyTorch, `x += y` cannot broadcast `x`, and changes a tensor that others may hold."""
    for path in (ROOT / "keras_cc").rglob("*.py"):
        if not {"distribution", "_backend"} & set(path.relative_to(ROOT).parts):
            nodes = ast.walk(ast.parse(path.read_text()))
            assert not any(isinstance(node, ast.AugAssign) for node in nodes), path
