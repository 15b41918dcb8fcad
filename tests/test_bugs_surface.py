"""A bug in our own code surfaces at once as itself, and never as advice or after retries."""

import clouds
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.interpolate import CubicSpline
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs import cli
from hybrid_lchs.execution.providers.faults import call_client

BUGS = [AttributeError, TypeError, KeyError, ValueError]


@pytest.fixture(params=BUGS)
def planted(request, monkeypatch):
    """Return a function that breaks one of ours, and gives the context that expects the bug."""

    def broken(*_, **__):
        raise request.param("a planted bug")

    def plant(name):
        monkeypatch.setattr(f"hybrid_lchs.{name}", broken)
        return pytest.raises(request.param, match="a planted bug", check=is_the_bug)

    def is_the_bug(error):
        return type(error) is request.param

    return plant


@pytest.mark.filterwarnings("ignore")
@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("kind", "function"),
    [
        ("ionq", "ionq._as_json"),
        ("ionq", "ionq.state_of"),
        ("ionq", "ionq_results.on_wires"),
        ("ibm", "ibm_sampler.side_by_side"),
        ("ibm", "ibm_sampler.on_wires"),
        ("braket", "braket._inputs"),
        ("braket", "braket_results.on_wires"),
    ],
)
def test_a_bug_near_a_provider_is_not_retried(monkeypatch, planted, kind, function):
    cloud = clouds.KINDS[kind](monkeypatch)
    plan = hl.plan(hl.Problem(0.3 * Z + 1j * X, [1, 0]), Z, precision=0.3, shots=200, seed=0)
    with planted(f"execution.providers.{function}"):
        hl.run(plan, cloud.device(2))
    assert cloud.clock < 1


def test_calling_a_client_wrongly_is_no_failed_request():
    with pytest.raises(TypeError, match="unexpected keyword"):
        call_client(lambda: None, misspelled=True)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("A.npy", np.save),
        ("A.npz", lambda path, A: sp.save_npz(path, sp.csr_array(A))),
        ("A.mat", lambda path, A: scipy.io.savemat(path, {"A": A})),
    ],
)
def test_a_bug_in_a_reader_is_not_blamed_on_the_file(tmp_path, planted, name, save):
    save(tmp_path / name, np.eye(2))
    with planted("files.binary.require_size"):
        hl.load_matrix(tmp_path / name)


def test_a_bug_does_not_cost_a_function_its_breakpoints(planted):
    pulse = CubicSpline([0, 0.5, 1], [0, 1, 0])
    with planted("problem.time_grids._discontinuities"):
        hl.Problem(lambda t: pulse(t) * Z, [1, 0])


def test_a_bug_does_not_end_the_search_for_interpolators(monkeypatch):
    monkeypatch.setattr("hybrid_lchs.problem.time_grids.is_instance", None)
    with pytest.raises(TypeError, match="not callable"):
        hl.Problem(lambda t: t * Z, [1, 0])


def test_a_bug_in_problem_is_not_blamed_on_make_problem(planted):
    with planted("problem.assembly.place_state"):
        hl.gradient(lambda p: hl.Problem(p[0] * Z, [1, 0]), [0.3], Z)


def test_a_bug_in_a_kernel_is_not_blamed_on_the_command_line(planted):
    arguments = "plan --hamiltonian X0 --u0 0 --observable Z0 --kernel beta:0.8"
    with planted("kernels.families.real_number"):
        cli.main(arguments.split())


@pytest.mark.parametrize(
    "bug", [NotImplementedError(), RecursionError(), ImportError(name="hybrid_lchs.api")], ids=repr
)
def test_the_command_line_keeps_the_traceback_of_a_bug(monkeypatch, bug):
    def broken(_):
        raise bug

    monkeypatch.setattr("hybrid_lchs.cli.commands.demo", broken)
    with pytest.raises(type(bug)):
        cli.main(["demo"])
