"""The command line's options and help. Nothing heavy is imported, so `--help` is quick."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from hybrid_lchs import __version__
from hybrid_lchs.common.errors import InputError

_DESCRIPTION = """\
Estimate u(t)†Ou(t) for du/dt = -A u + b, by Hadamard tests on a PennyLane device.

Note the minus sign: A = L + iH, so a positive L means decay. For du/dt = M u,
give A = -M. Qubit 0 is the most significant bit."""
_EXAMPLE = """\
example:
  hybrid-lchs estimate --matrix A.mtx --u0 u0.csv --observable "Z0 Z1 + 0.5 X0" --time 1 --compare

A FILE is Matrix Market, .npy, .npz, .mat, Octave's text or a table.
FILE:NAME picks one of several arrays."""
_PAULI_OPTIONS = ("--observable", "--dissipation", "--hamiltonian", "--jump")


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises an `InputError` for a mistake, and takes no abbreviations."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could be ambiguous after the next new option.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


class _Once(argparse.Action):
    """An action that refuses a repeated option, of which argparse would silently keep the last."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if getattr(namespace, self.dest, None) is not None:
            parser.error(f"{option_string} is given twice")
        setattr(namespace, self.dest, values)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line. The result's `command` names a function in `commands.py`."""
    parser = _Parser(prog="hybrid-lchs", description=_DESCRIPTION, epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in (
        ("estimate", "estimate an observable"),
        ("plan", "show the cost, and run nothing"),
    ):
        command = commands.add_parser(name, help=summary, description=_DESCRIPTION, epilog=_EXAMPLE)
        _add_problem(command.add_argument_group("the problem").add_argument)
        _add_accuracy(command.add_argument_group("accuracy and cost").add_argument)
        if name == "estimate":
            _add_run(command.add_argument_group("the run").add_argument)
        else:
            command.add_argument("--device", help="also show the jobs and shots on this device")
        command.add_argument("--json", action="store_true", help="print JSON")
    load = commands.add_parser(
        "load", help="print the result of a finished run, from its checkpoint"
    )
    load.add_argument("checkpoint", help="the file that --checkpoint or checkpoint= wrote")
    load.add_argument("--json", action="store_true", help="print JSON")
    demo = commands.add_parser("demo", help="estimate the dissipative Ising chain")
    demo.add_argument("--seed", type=int, default=1)
    figures = commands.add_parser("figures", help="redraw the figures that compare kernels")
    figures.add_argument("folder", nargs="?", default="figures", help="default: figures")
    return parser.parse_args(_with_signs_attached(argv))


def _add_problem(add: Callable[..., Any]) -> None:
    """Add the options that describe the equation and the question."""
    add("--matrix", action=_Once, metavar="FILE", help="A in du/dt = -A u + b")
    add("--dissipation", action=_Once, metavar="SUM", help="L, as a Pauli sum or a file")
    add("--hamiltonian", action=_Once, metavar="SUM", help="H, as a Pauli sum or a file")
    add("--u0", action=_Once, required=True, metavar="FILE|BITS", help="the initial state")
    add(
        "--jump",
        action="append",
        metavar="SUM",
        help="one Lindblad jump, as a Pauli sum or a file; --u0 may then be a density matrix",
    )
    add("--source", action=_Once, metavar="FILE", help="the constant vector b")
    add(
        "--observable",
        action=_Once,
        metavar="FILE|SUM",
        help="O, such as 'Z0 Z1 + 0.5 X0'",
    )
    add(
        "--linear",
        action=_Once,
        metavar="FILE|BITS",
        help="v, to ask for Re v†u in place of an observable",
    )
    add("--normalized", action="store_true", help="ask for u†Ou/u†u")
    add(
        "--norm-squared",
        type=float,
        metavar="X",
        help="a guess at u†u, which a normalised plan needs",
    )
    add(
        "--pauli-order",
        action=_Once,
        choices=("wire0-first", "wire0-last"),
        help="which letter of a label such as XIZ is wire 0; in Qiskit it is the last",
    )
    add(
        "--time",
        type=float,
        nargs="+",
        action="extend",
        metavar="T",
        help="one or more times (default 1)",
    )


def _add_accuracy(add: Callable[..., Any]) -> None:
    """Add the options that steer the planner."""
    add("--precision", type=float, default=1e-2, help="the interval's half-width (default 0.01)")
    add("--confidence", type=float, default=0.95, help="default 0.95")
    add(
        "--shots",
        type=_number_or(auto="auto", adaptive="adaptive", none=None),
        default="auto",
        metavar="N|auto|adaptive|none",
        help="adaptive pays for the measured variance; none gives exact expectation values",
    )
    add(
        "--kernel",
        metavar="NAME[:VALUES]",
        help="optimized (default), glue:M,DELTA, beta:BETA, cauchy, low-somma:SHIFT "
        "or apel-berntson",
    )
    add(
        "--steps",
        type=_number_or(auto="auto", calibrate="calibrate"),
        metavar="N|auto|calibrate",
        help="use a product formula with these steps",
    )
    add(
        "--order",
        type=int,
        choices=(2, 4),
        help="the product formula's order (default: the cheaper)",
    )
    add("--calibrate", action="store_true", help="measure the steps' bias, also of fixed steps")
    add("--extrapolate", action="store_true", help="extrapolate from the steps and twice as many")
    add("--dyson", action="store_true", help="evolve by the truncated Dyson series")
    add("--dilation", action="store_true", help="apply the loss by an ancilla that is measured")
    add(
        "--pairs",
        choices=("auto", "all", "mirrored"),
        help="all is the published scheme (default auto: the cheaper)",
    )
    add(
        "--rescale",
        choices=("auto", "none", "diagonal", "dense"),
        help="a change of variables (default auto: where it pays)",
    )
    add(
        "--patch",
        choices=("auto", "none"),
        help="keep only the wires that the answer depends on (default auto: where it saves)",
    )
    add(
        "--scalable",
        action="store_true",
        help="use no dense unitary, and solve nothing beyond a fixed size",
    )
    add("--mitigate", action="store_true", help="correct for device noise, and allow for the rest")
    add("--mitigate-readout", action="store_true", help="measure and remove readout errors")
    add("--seed", type=int, help="makes a run on a simulator repeatable")
    for limit in "circuits", "shots", "gates", "bytes":
        add(f"--max-{limit}", type=float, metavar="N", help=f"as max_{limit} in hl.plan")


def _add_run(add: Callable[..., Any]) -> None:
    """Add the options that only a run has."""
    add("--device", help="a PennyLane device's name (default lightning.qubit)")
    add(
        "--method",
        choices=("hadamard", "statevector"),
        default="hadamard",
        help="statevector is a shortcut for simulators",
    )
    add("--checkpoint", metavar="FILE", help="record progress; the same command resumes")
    add("--compare", action="store_true", help="also solve classically")
    add("--plot", metavar="FILE", help="draw the values against time")


def _number_or(**words: object) -> Callable[[str], object]:
    """Return a converter for an option that takes a number or one of these `words`."""

    def convert(text: str) -> object:
        try:
            return words[text.lower()] if text.lower() in words else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a number or {' or '.join(words)}"
            ) from None

    return convert


def _with_signs_attached(argv: Sequence[str]) -> list[str]:
    """Join a Pauli sum such as -Z0 to its option with =, so it is not read as an option itself."""
    joined: list[str] = []
    for word in argv:
        if (
            joined
            and joined[-1] in _PAULI_OPTIONS
            and word[:1] == "-"
            and word[:2] not in ("--", "-h")
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
