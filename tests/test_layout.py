"""The rules in docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import hybrid_lchs

PACKAGE = Path(hybrid_lchs.__file__).parent
STAGES = [
    *(
        "common",
        "files",
        "algebra",
        "problem",
        "variables",
        "questions",
        "kernels",
        "sampling",
        "circuits",
        "bounds",
    ),
    *("reference", "execution", "mitigation", "planning", "storage", "results", "running"),
]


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


@pytest.mark.parametrize("stage", ["kernels", "sampling"])
def test_the_numerical_stages_know_nothing_quantum(stage):
    assert not imports(stage) & ({"pennylane", *STAGES} - {stage, "common"})
