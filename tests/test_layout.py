"""The rules in docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hybrid_lchs

PACKAGE = Path(hybrid_lchs.__file__).parent
STAGES = [
    *("common", "files", "algebra", "problem", "variables", "questions", "kernels", "sampling"),
    *("circuits", "bounds", "reference", "experiment", "execution", "mitigation", "storage"),
    *("results", "planning", "recipes", "running"),
]
BELOW_THE_WAIST = ["experiment", "execution", "mitigation", "storage", "results"]
# What those may know of the stages before them. None of it has a rule, a node or a problem.
PLAIN_PARTS = {
    *("common", "files", "algebra", "sampling", "problem.queuing", "questions.answers"),
    *("circuits.gates", "circuits.keyed", "circuits.measurement", "circuits.weighted"),
    *("circuits.qasm", "circuits.synthesis", "circuits.twirled", "circuits.twirling"),
    *("circuits.unitaries", "circuits.preparation", "circuits.ensembles", "circuits.midway"),
    "circuits.native",
}


def nodes(stage):
    paths = [*PACKAGE.glob(f"{stage}/**/*.py"), *PACKAGE.glob(f"{stage}.py")]
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def imports(stage):
    """Our own stages by their bare names, and other libraries by theirs."""
    found = set()
    for node in nodes(stage):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}" for alias in node.names)
            found |= {name.removeprefix("hybrid_lchs.").partition(".")[0] for name in names}
    return found


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_only_from_those_above_it(stage):
    ours = {path.stem for path in PACKAGE.iterdir()}
    assert imports(stage) & ours <= {*STAGES[: STAGES.index(stage) + 1]}


@pytest.mark.parametrize("stage", BELOW_THE_WAIST)
def test_below_the_waist_nothing_knows_a_scheme_or_a_problem(stage):
    modules = {n.module for n in nodes(stage) if isinstance(n, ast.ImportFrom)}
    ours = {each.removeprefix("hybrid_lchs.") for each in modules if "hybrid_lchs." in each}
    allowed = {*PLAIN_PARTS, *BELOW_THE_WAIST}
    assert not {each for each in ours if not {each, each.partition(".")[0]} & allowed}


def test_no_module_imports_itself_through_others():
    """Imports for type annotations count too."""
    graph = {}
    for path in PACKAGE.glob("**/*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found = [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if hasattr(n, "module")]
        graph[module] = {n.module for n in found} | {
            f"{n.module}.{alias.name}" for n in found for alias in n.names
        }
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


@pytest.mark.parametrize("stage", ["kernels", "sampling"])
def test_the_numerical_stages_know_nothing_quantum(stage):
    assert not imports(stage) & ({"pennylane", *STAGES} - {stage, "common"})
