"""The lists of dependencies agree, the layers keep apart, and the reference pages are complete."""

import ast
import dataclasses
import functools
import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

import mlnoise

ROOT = Path(__file__).parents[2]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


PROJECT = tomllib.loads(read("pyproject.toml"))["project"]
PINS = {
    canonicalize_name(name): version
    for name, version in re.findall(r"^([\w.-]+)==(\S+)$", read("constraints.txt"), re.M)
}


def test_every_dependency_is_pinned_to_a_version_that_pyproject_allows():
    extras = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
    for requirement in map(Requirement, PROJECT["dependencies"] + extras):
        if requirement.name != "mlnoise":
            assert PINS[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_conda_environment_installs_this_package_under_the_same_pins():
    python, lab, _, pip = yaml.safe_load(read("environment.yml"))["dependencies"]
    version = PROJECT["requires-python"].removeprefix(">=")
    assert python == f"python={version}"  # Binder ignores a range
    assert f'python-version: "{version}"' in read(".github/workflows/book.yml")
    assert pip == {"pip": ["-c constraints.txt", "-e .[chapters,neuron]"]}
    # Binder's notebook package breaks if the JupyterLab beside it is replaced.
    assert lab == "jupyterlab"
    assert "jupyterlab" not in str(PROJECT["optional-dependencies"]["chapters"])


def test_every_pin_installs_on_the_oldest_python_promised():
    oldest = PROJECT["requires-python"].removeprefix(">=")
    installed = [
        d for d in metadata.distributions() if PINS.get(canonicalize_name(d.name)) == d.version
    ]
    if not installed:
        pytest.skip("None of the pinned versions is installed.")
    needs = {d.name: d.metadata.get("Requires-Python", "") for d in installed}
    assert {name: need for name, need in needs.items() if oldest not in SpecifierSet(need)} == {}


@pytest.mark.skipif(not shutil.which("make") or os.name == "nt", reason="needs make and a shell")
@pytest.mark.parametrize("required", ["", "1"])
def test_make_falls_back_on_unpinned_versions_and_says_so(tmp_path, required):
    pip = tmp_path / "bin/pip"
    pip.parent.mkdir()
    pip.write_text('#!/bin/sh\ncase "$*" in *constraints.txt*) exit 1; esac\n')
    pip.chmod(0o755)
    run = subprocess.run(
        ["make", f"PYTHON={sys.executable}", f"VENV={tmp_path}", tmp_path / ".installed"],
        cwd=ROOT,
        env=os.environ | {"MLNOISE_REQUIRE_PINS": required},
        capture_output=True,
        text=True,
    )
    fell_back = run.returncode == 0, "unpinned" in run.stderr, (tmp_path / ".installed").exists()
    assert fell_back == (not required,) * 3


def test_there_is_one_title_and_one_version():
    citation, title = (
        yaml.safe_load(read("CITATION.cff")),
        yaml.safe_load(read("_config.yml"))["title"],
    )
    assert (citation["title"], citation["version"]) == (title, mlnoise.__version__)
    assert f"title = {{{title}}}" in read("book/citing.md")
    assert f"version {mlnoise.__version__}}}" in read("book/citing.md")


def test_every_page_is_in_the_contents():
    pages = {path.stem for kind in ("md", "ipynb") for path in ROOT.glob(f"book/*.{kind}")}
    assert set(re.findall(r"book/(\w+)", read("_toc.yml"))) == pages


def test_the_index_of_benchmarks_lists_every_script_once():
    listed = re.findall(r"^\| `(\w+\.py)` \|", read("benchmarks/README.md"), re.M)
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("benchmarks/*.py"))


def test_whatever_the_package_imports_is_declared():
    declared = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["plots"]
    names = {canonicalize_name(Requirement(line).name) for line in declared}
    names |= {"llvmlite", "ipython", "traitlets"}  # these come with numba and ipywidgets
    providers = metadata.packages_distributions()
    for path in (ROOT / "mlnoise").rglob("*.py"):
        imported = re.findall(r"^(?:from (\w+)\S* import|import (\w+))", read(path), re.M)
        for module in set(map("".join, imported)) - sys.stdlib_module_names - {"mlnoise"}:
            assert names & set(map(canonicalize_name, providers[module])), (path.name, module)


PART_ONE = "model|phase_plane|operators|wkb|montecarlo"
ABOVE_THE_CELL = "_simulation|_theory|_neuroml|_neuron|_report"


@functools.cache
def imports(path):
    """Return the dotted name of everything that a file takes from the package."""
    names = []
    for node in ast.walk(ast.parse(read(path))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names += [prefix + alias.name for alias in node.names]
    return [name for name in names if name.startswith("mlnoise")]


@pytest.mark.parametrize(
    ("files", "others", "exempt"),
    [
        ("_core/*.py", f"_sampling|{PART_ONE}|patch|plots", ""),
        ("_sampling/*.py", f"{PART_ONE}|patch|plots", ""),
        ("[mop]*.py", "_sampling|wkb|montecarlo|patch|plots", ""),
        ("wkb/*.py", "montecarlo|_sampling|patch|plots", ""),
        ("montecarlo/*.py", "wkb|patch|plots", ""),
        ("patch/**/*.py", "plots", ""),
        ("patch/**/*.py", PART_ONE, "_neurons"),
        ("patch/*.py", ABOVE_THE_CELL, "__init__|_firing|_rate_curve"),
        ("patch/_simulation/*.py", "_theory|_neuroml|_neuron|_report|patch._firing", ""),
        ("patch/_theory/*.py", "_sampling|_simulation|_neuroml|_neuron|_report|_firing", ""),
        ("patch/_neuroml/*.py", "_sampling|_simulation|_theory|_report", ""),
        ("patch/_neuron/*.py", "_sampling|_simulation|_theory|_neuroml|_report", ""),
        ("plots/_*.py", "_simulation|_theory|_equations|_rate_curve|predict", ""),
    ],
)
def test_imports_run_one_way(files, others, exempt):
    paths = [p for p in (ROOT / "mlnoise").glob(files) if p.stem not in exempt.split("|")]
    assert paths
    for path in paths:
        assert [name for name in imports(path) if re.search(rf"\.({others})\b", name)] == [], path


PUBLIC_IN_SPITE_OF_THE_UNDERSCORE = {"_replace", "_asdict", "_fields", "_exit"}


def private_names(tree):
    """Return the private attributes that a module uses on others' objects, and those it defines."""
    used, defined = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            own = ast.unparse(node.value) in ("self", "cls", "super()")
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
    return {name for name in used if re.match("_[^_]", name)}, defined


def test_no_module_of_patch_reaches_into_the_private_fields_of_another():
    for path in (ROOT / "mlnoise/patch").rglob("*.py"):
        used, defined = private_names(ast.parse(read(path)))
        assert used - defined <= PUBLIC_IN_SPITE_OF_THE_UNDERSCORE, path


def test_numerical_code_imports_neither_matplotlib_nor_neuron():
    code = "import sys, mlnoise.patch; sys.exit(len({'matplotlib', 'neuron'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_api_page_lists_every_public_name_once():
    modules = [mlnoise] + [
        importlib.import_module(f"mlnoise.{module.name}")
        for module in pkgutil.iter_modules(mlnoise.__path__)
    ]
    public = {
        id(value): f"{module.__name__}.{name}"
        for module in modules
        for name in getattr(module, "__all__", [])
        if callable(value := getattr(module, name))
    }
    listed = re.findall(r"\.\. auto(?:class|function|exception):: ([\w.]+)", read("book/api.md"))
    objects = [pkgutil.resolve_name(name) for name in listed]
    assert sorted(public[id(value)] for value in objects) == sorted(public.values())
    assert all(value.__doc__ for value in objects)


def test_the_notation_page_gives_every_default():
    rows = re.findall(r"\| `(\w+)` \| (−?[\d.]+)", read("book/notation.md"))
    table = {name: float(value.replace("−", "-")) for name, value in rows}
    assert table == pytest.approx(dataclasses.asdict(mlnoise.MorrisLecar()), abs=5e-4)
