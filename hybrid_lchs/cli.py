"""The `hybrid-lchs` command."""

import argparse
from collections.abc import Sequence

import hybrid_lchs as hl


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="hybrid-lchs")
    parser.add_subparsers(required=True).add_parser("demo")
    parser.parse_args(argv)
    import pennylane as qml

    plan = hl.plan(hl.models.dissipative_ising(6), qml.Z(0))
    print(plan)
    result = hl.combine(plan, hl.run(plan))
    print(result, result.compare(), sep="\n")
    return 0
