import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from systems import X, Z, by_expm, by_ode, expectation

from hybrid_lchs import load_matrix
from hybrid_lchs.cli import inputs, main

A = np.array([[0.4, 0.1, 0, 0], [0, 0.2, 0.5j, 0], [0, 0.5j, 0.3, 0.1], [0.1, 0, 0, 0.5]])
U0, OBSERVABLE = np.array([0.6, 0, 0.8j, 0]), np.kron(Z, Z) + 0.5 * np.kron(X, np.eye(2))
FILES = '--matrix A.mtx --u0 u0.csv --observable "Z0 Z1 + 0.5 X0"'


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.savez("all.npz", A=A, O=OBSERVABLE)
    (tmp_path / "u0.csv").write_text("0.6,0,0.8i,0\n")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_estimate_as_json(cli):
    status, out, err = cli(f"estimate {FILES} --time 1 --compare --json --seed 1")
    found = json.loads(out)
    assert (status, err) == (0, "")
    assert found["interval"][0] < by_expm(A, U0, OBSERVABLE, 1) < found["interval"][1]
    assert found["exact"] == pytest.approx(by_expm(A, U0, OBSERVABLE, 1))
    assert 0 < found["stderr"] < 0.01
    assert json.loads(cli(f"plan {FILES} --json --seed 1")[1])["circuits"] == found["circuits"]


def test_pauli_sums_and_every_option(cli):
    line = "estimate --dissipation '0.25 - 0.25 Z0' --hamiltonian X0 --u0 1 --observable -Z0 --json"
    line += " --shots none --precision 0.02 --device default.qubit --kernel glue:1,2 --steps 30"
    wanted = by_expm(0.25 * (np.eye(2) - Z) + 1j * X, [0, 1], -Z, 1)
    assert json.loads(cli(line)[1])["value"] == pytest.approx(wanted, abs=0.01)


def test_a_pauli_sum_in_a_file(cli, tmp_path):
    (tmp_path / "O.txt").write_text("Z0 Z1\n+ 0.5 X0\n")
    assert cli("plan --matrix A.mtx --u0 u0.csv --observable O.txt --seed 1") == cli(
        f"plan {FILES} --seed 1"
    )


def test_named_arrays_and_a_source(cli):
    line = "estimate --matrix all.npz:A --u0 01 --source u0.csv --observable all.npz:O --shots none"
    wanted = expectation(OBSERVABLE, by_ode(lambda t: A, [0, 1, 0, 0], 1, lambda t: U0))
    assert json.loads(cli(line + " --method statevector --json")[1])["value"] == pytest.approx(
        wanted, abs=0.01
    )


def test_several_times_with_a_plot_and_a_checkpoint(cli, tmp_path):
    line = (
        f"estimate {FILES} --time 0 0.5 1 --precision 0.1 --compare --plot u.png --checkpoint run"
    )
    first = cli(line)
    assert cli(line) == first
    assert f"{by_expm(A, U0, OBSERVABLE, 0.5):.10g}" in first[1]
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    assert [entry["time"] for entry in json.loads(cli(line + " --json")[1])] == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("estimate --u0 00 --observable Z0", "--matrix"),
        (f"estimate {FILES} --hamiltonian X0", "either"),
        (f"estimate {FILES} --observable Z0", "twice"),
        ("plan --matrix missing.mtx --u0 00 --observable Z0", "missing.mtx cannot be read"),
        ("plan --matrix A.mtx --u0 000 --observable Z0", "Give 2 bits"),
        ("plan --matrix A.mtx --u0 00 --observable Z2", "wires [2]"),
        ("plan --matrix A.mtx --u0 00 --observable A.mtx", "not Hermitian"),
        (f"estimate {FILES} --time -1", "t is -1"),
        (f"estimate {FILES} --shots few", "not a number"),
        (f"estimate {FILES} --steps 2.5", "steps is 2.5"),
        (f"estimate {FILES} --kernel sinc", "give one of"),
        (f"estimate {FILES} --kernel cauchy:1", "fewer values"),
        (f"estimate {FILES} --device no.such", "could not be opened"),
        (f"estimate {FILES} --device default.qutrit", "does not simulate qubits"),
        (f"estimate {FILES} --kernel glue:2,8 --pairs all", "with ‖c‖₁ = "),
        (f"estimate {FILES} --plot nowhere/u.png", "cannot be written"),
        (f"estimate {FILES} --checkpoint A.mtx", "other kind of file"),
        (f"estimate {FILES} --precision 1e-7", "max_shots"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(cli, line, message):
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_demo(cli):
    status, out, _ = cli("demo")
    assert status == 0
    assert "0.12868609995" in out
    assert "within the interval  yes" in out
    assert "all pairs (the paper's scheme)" in out


@pytest.mark.slow
def test_figures(cli, tmp_path):
    assert "depth ratios at 1e-8: 9." in cli("figures out")[1]
    assert len(list((tmp_path / "out").glob("*.png"))) == 4


def test_help_states_the_sign_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "hybrid_lchs", "--help"]
    done = subprocess.run(
        command, capture_output=True, check=True, encoding="utf-8", errors="replace"
    )
    assert "du/dt = -A u" in done.stdout
    assert "pennylane" not in done.stderr
    assert "numpy" not in done.stderr


AT_THE_START = "estimate --hamiltonian Z0+Z1 --time 0 --shots none --json"


@pytest.mark.parametrize(
    ("content", "flags", "value"),
    [
        ("Z0\nZ1\n", "", 0),
        ("Z0 +1", "", 2),
        ("Z0 Z1\n0.5", "", -0.5),
        ("# field\n0.5 Z0 + 0.25 Z0 Z1\n", "", 0.25),
        ("0.5 * Z(0) + 0.25 * (Z(0) @ Z(1))", "", 0.25),
        ("0.5 [Z0] +\n0.25 [Z0 Z1]", "", 0.25),
        ("3 []", "", 3),
        ("IZ 0.5\nZZ 0.25\n", "--pauli-order wire0-last", 0.25),
        ("IZ 0.5\nZZ 0.25\n", "--pauli-order wire0-first", -0.75),
        ("X1,X2,X3,X4\n1,0,0,0\n0,7,0,0\n0,0,1,0\n0,0,0,1\n", "", 7),
        ("+1 +0 +0 +0\n+0 -7 +0 +0\n+0 +0 +1 +0\n+0 +0 +0 +1\n", "", -7),
    ],
)
def test_an_observable_in_a_file(cli, tmp_path, content, flags, value):
    (tmp_path / "O.txt").write_text(content)
    status, out, err = cli(f"{AT_THE_START} --u0 '|01>' --observable O.txt {flags}")
    assert (status, err) == (0, "")
    assert json.loads(out)["value"] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", "--hamiltonian X0 --u0 0 --observable 0.5*i*Z0", "not Hermitian"),
        ("", "--hamiltonian XX --u0 00 --observable Z0", "--pauli-order"),
        ("", "--hamiltonian X0 --u0 0 --observable Z0.txt", "Nor is there a file 'Z0.txt'"),
        ("IZ 0.5\nZZ 0.25", "--hamiltonian F --u0 00 --observable Z0", "--pauli-order"),
        ("Z0 Q1 +\n0.5", "--hamiltonian F --u0 00 --observable Z0", "line 1, is not a valid"),
        ("X 0.5 0\nZ 0 0.5", "--hamiltonian F --u0 0 --observable Z0", "not a valid Pauli sum"),
        ("1\n2", "--hamiltonian X0 --u0 0 --observable F", "shape (2, 1)"),
        ("1,0\n0,x", "--hamiltonian X0 --u0 0 --observable F", "line 2: cell 2"),
        ("X0 X1\n1 -2\n-2 -1", "--hamiltonian X0 --u0 0 --observable F", "both as a table and"),
        ("Z0 +1", "--matrix F --u0 0 --observable Z0", "reads as a Pauli sum"),
        ("IZ 0.6\nZZ 0.8", "--hamiltonian X0 --u0 F --observable Z0", "reads as a Pauli sum"),
    ],
)
def test_sums_and_tables_are_never_taken_for_each_other(cli, tmp_path, content, flags, message):
    (tmp_path / "F").write_text(content)
    status, _, err = cli(f"plan {flags}")
    assert status == 2
    assert message in err


def test_imaginary_numbers_from_sympy_are_no_pauli_sum(cli, tmp_path):
    (tmp_path / "u.txt").write_text("0\n2*I\n0\n0\n")
    out = cli(f"{AT_THE_START} --u0 u.txt --observable Z1")[1]
    assert json.loads(out)["value"] == pytest.approx(-4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_reaches_the_library(tmp_path, dtype):
    matrix = np.eye(2, dtype=dtype)
    np.save(tmp_path / "O.npy", matrix.astype(matrix.dtype.newbyteorder(">")))
    np.savez(tmp_path / "O.npz", O=matrix)
    scipy.io.savemat(tmp_path / "O.mat", {"O": matrix})
    for path in tmp_path.iterdir():
        assert inputs.operator("--observable", str(path)).dtype == dtype
        assert load_matrix(path).dtype == np.result_type(dtype, float)


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("--dissipation Z0 --u0 1 --linear v.csv", 0.5 * np.e),
        ("--dissipation Z0 --u0 v.csv --observable Z0 --normalized", np.tanh(np.log(2) - 2)),
        ("--jump '0.5 X0 + 0.5j Y0' --u0 1 --observable Z0", 1 - 2 / np.e),
        ("--jump '0.5 X0 + 0.5j Y0' --hamiltonian Z0 --u0 rho.csv --observable Z0", 1 - 1.5 / np.e),
        (
            "--hamiltonian 'X0 + Z0' --u0 0 --observable Z0 --pairs all --extrapolate",
            np.cos(2**0.5) ** 2,
        ),
    ],
)
def test_every_question(cli, tmp_path, line, wanted):
    (tmp_path / "v.csv").write_text("1\n0.5\n")
    (tmp_path / "rho.csv").write_text("0.25,0\n0,0.75\n")
    found = json.loads(cli(f"estimate {line} --shots none --json --compare")[1])
    assert (found["value"], found["exact"]) == pytest.approx([wanted] * 2, abs=0.01)
    assert (found["pairs"] == "all") == ("--pairs" in line)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--hamiltonian X0 --u0 0", "--observable or --linear"),
        ("--hamiltonian X0 --u0 0 --linear 1 --normalized", "not --linear"),
        ("--hamiltonian X0 --u0 0 --observable Z0 --normalized", "norm_squared"),
        ("--dissipation X0 --jump X0 --u0 0 --observable Z0", "leave out --dissipation"),
    ],
)
def test_questions_that_make_no_sense(cli, line, message):
    status, _, err = cli(f"plan {line}")
    assert status == 2
    assert message in err


def test_scalable_and_the_order_are_flags(capsys):
    problem = ["--hamiltonian", "X0 X1 + Y1 Y2 + Z0 + Z1", "--u0", "000", "--observable", "Z0"]
    assert main(["plan", *problem, "--scalable", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scalable"] is True
    assert main(["plan", *problem, "--order", "4"]) == 0
    assert "fourth order" in capsys.readouterr().out


@pytest.mark.slow
def test_a_mitigated_estimate_reports_its_noise(cli):
    found = json.loads(cli(f"estimate {FILES} --mitigate --precision 0.2 --json --seed 1")[1])
    assert found["interval"][0] < by_expm(A, U0, OBSERVABLE, 1) < found["interval"][1]
    assert (found["noise"]["signal"], found["noise"]["allowance"]) == (1, 0)
