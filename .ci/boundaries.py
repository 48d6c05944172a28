"""Fails if a package reaches into the private members of another package's objects.

Ruff's rule for private access is all or nothing, and within a package such access is allowed.
A member is known by its name alone, and belongs to the lowest layer that has one of that name.
If two unrelated classes happen to share a name, and are reported, rename one.
"""

import ast
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE = ROOT / "src" / "poolreg"
CONTRACT = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
    "contracts"
][0]
LAYERS = {
    package: height
    for height, layer in enumerate(reversed(CONTRACT["layers"]))
    for package in layer.split(" | ")
}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def members(definition):
    """The names of a class's methods and fields, and of what it assigns to self."""
    for node in definition.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.AnnAssign):
            yield node.target.id
    for node in ast.walk(definition):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def reaches(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            public = node.attr.endswith("__") or node.attr in OF_NAMED_TUPLES
            if not public and ast.unparse(node.value) not in ("self", "cls", "super()"):
                yield node


def violations():
    trees = {path.relative_to(SOURCE): ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}
    owners = defaultdict(set)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                for name in members(node):
                    owners[name].add(path.parts[0])
    for path, tree in sorted(trees.items()):
        for node in reaches(tree):
            packages = owners[node.attr] or {path.parts[0]}
            lowest = min(LAYERS.get(package, 0) for package in packages)
            if path.parts[0] not in packages or LAYERS.get(path.parts[0], 0) > lowest:
                yield f"{path}:{node.lineno}: {ast.unparse(node)} is private to another package"


if __name__ == "__main__":
    sys.exit("\n".join(violations()) or None)
