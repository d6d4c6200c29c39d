"""The package installs, imports lightly, and keeps its layers."""

import ast
import os
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from test_docs import ROOT, python_blocks

LAYERS = ["numerics", "runtime", "atom", "models", "zone", "engine", "crystal", "dft"]
LAYERS += ["properties", "interop", "model_solver", "calculator", "fitting", "__init__"]
#: The engine's folders. Its loose modules stand above them.
ENGINE = {"variables": 0, "lattice": 1, "embedding": 1, "functional": 2, "solver": 3, "response": 3}
ENGINE["ghosts"] = 4


@pytest.fixture(scope="module")
def imports():
    """Each module, as the parts of its path, with those that it imports anywhere in its text."""
    package = ROOT / "ase_gutzwiller"
    files = {
        file.relative_to(package).with_suffix("").parts: file for file in package.rglob("*.py")
    }

    def resolved(name):
        parts = tuple(name.split(".")[1:])
        while parts not in files and (*parts, "__init__") not in files:
            parts = parts[:-1]
        return parts if parts in files else (*parts, "__init__")

    def imported(node):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            return [f"{node.module}.{alias.name}" for alias in node.names]
        return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    return {
        module: {
            resolved(name)
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
            for name in imported(node)
            if name.split(".")[0] == package.name
        }
        for module, file in files.items()
    }


def test_imports_point_down(imports):
    assert ("engine", "result") in imports["crystal", "state"]
    pairs = [(module, other) for module in imports for other in imports[module]]
    assert [(a, b) for a, b in pairs if LAYERS.index(b[0]) > LAYERS.index(a[0])] == []


def test_imports_point_down_inside_the_engine(imports):
    def height(module):
        return ENGINE[module[1]] if len(module) > 2 else max(ENGINE.values()) + 1

    pairs = [(a, b) for a in imports for b in imports[a] if a[0] == b[0] == "engine"]
    # Folders of one height don't know each other.
    across = [(a, b) for a, b in pairs if a[1] != b[1] and len(a) > 2]
    assert across
    assert [(a, b) for a, b in across if height(b) >= height(a)] == []


def test_no_import_circle(imports):
    TopologicalSorter(imports).prepare()


def test_heavy_packages_wait_until_they_are_used():
    code = "import sys; from ase_gutzwiller import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"pymatgen", "phonopy", "spglib", "matplotlib", "skimage", "tqdm", "mpi4py", "gpaw"}
    assert "ase_gutzwiller" in loaded.stdout.split()
    assert heavy.isdisjoint(loaded.stdout.split())


def test_ase_finds_the_calculator_before_it_is_loaded():
    code = (
        "import ase_gutzwiller; from ase.calculators.calculator import get_calculator_class;"
        "print(type(get_calculator_class('gutzwiller')('Ni-Buenemann')).__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "Gutzwiller"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_readme_example_runs_when_installed(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "-q"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (origin,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        origin = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", "--no-deps", "--target", site, origin], check=True)
    assert (site / "ase_gutzwiller" / "py.typed").exists()
    code = python_blocks(ROOT / "README.md")[0][0]
    code += "\nimport ase_gutzwiller; print(ase_gutzwiller.__file__)"
    output = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        check=True,
    ).stdout.splitlines()
    assert Path(output[-1]).is_relative_to(site)
    assert float(output[-2].split()[1]) == pytest.approx(0.55, abs=1e-5)
    assert (tmp_path / "bands.png").stat().st_size > 0
