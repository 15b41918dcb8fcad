"""Makes the calls that a case stands for, and checks every number that they return."""

import io
import json
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from itertools import count
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pennylane as qml
import pytest
from checks import Truth, is_right
from open_systems import counts_by_aer
from pennylane_lightning.lightning_qubit import LightningQubit
from stored_runs import details

import hybrid_lchs as hl
from combinations.axes import AXES
from combinations.models import PARAMETER, model_for
from hybrid_lchs.cli import main
from hybrid_lchs.execution.direct import DirectBackend
from hybrid_lchs.execution.providers.simulators import Simulator
from hybrid_lchs.execution.statevector import StatevectorBackend

# The cases check some thousand intervals, none of which may miss by chance.
CONFIDENCE = 1 - 1e-5
# The precision as a share of the answer's scale, and what a top-up leaves of it.
_SHARE, _TOP_UP = 0.04, 0.85
_RELATIVE = 0.25
# It is too faint to spoil an interval, but takes the path of any noise model.
_FAINT_NOISE = qml.NoiseModel({qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.RX, 1e-7)})


class Interrupted(BaseException):
    """Stands for the end of the process."""


class Calls:
    """One case's calls. Each entry point returns its estimates, with the truth for each."""

    def __init__(self, case, folder, seed):
        self.case, self.folder, self.seed = case, folder, seed
        self.model, self.kind = model_for(case), case["question"]
        self.t, self.times = self.model.time, [self.model.time / 2, self.model.time]
        self.problem, self.question = self.model.problem(), self.model.question(self.kind)
        self.options = {"confidence": CONFIDENCE, "seed": seed}
        for axis, value in case.items():
            self.options |= AXES[axis][value] or {}
        self.method = self.options.pop("method", "hadamard")
        scale = self.model.profile_scale if case["entry"] == "profile" else self.model.scale
        self._is_relative = case["shots"] == "relative"
        self.precision = _RELATIVE if self._is_relative else _SHARE * scale(self.kind)

    def check(self):
        """Run the entry point with the case's storage, then what follows, and check all of it."""
        entry, then = getattr(self, self.case["entry"]), self.case["then"]
        path, storage = self.folder / "run.jsonl", self.case["storage"]
        kept = {"checkpoint": path} if "checkpoint" in storage or then == "top-up" else {}
        if storage == "resume":
            kept = {"resume": self._interrupted(entry).tally}
        elif storage == "interrupted checkpoint":
            self._interrupted(partial(entry, **kept))
        first = self._checked(entry(**kept))
        if "checkpoint" in kept:
            _require_loaded(path, first)
        if storage == "checkpoint":
            before = path.read_bytes()
            assert [e.value for e in self._checked(entry(**kept))] == [e.value for e in first]
            assert path.read_bytes() == before
        if then == "top-up":
            self.precision *= _TOP_UP
            finer = self._checked(entry(**kept))
            if "checkpoint" in kept:
                _require_loaded(path, finer)
            assert all((a.shots or 0) <= (b.shots or 0) for a, b in zip(first, finer, strict=True))
        elif then == "sum":
            self._sum()
        elif then != "nothing":
            self._reread(kept.get("checkpoint"), "mean" if then == "read a mean" else "ratio")

    def estimate(self, **kept):
        found = hl.estimate(self.problem, self.question, self.t, **self._all(), **kept)
        return [(found, self.model.truth(self.kind, self.t))]

    def stages(self, **kept):
        plan = self._plan()
        tally = self._run(plan, self.seed, **kept)
        return [(hl.combine(plan, tally), self.model.truth(self.kind, self.t))]

    def sweep(self, **kept):
        found = hl.sweep(self.problem, [self.question], self.times, **self._all(), **kept)
        self._require_table(found, found.estimates[0])
        truths = [self.model.truth(self.kind, t) for t in self.times]
        return list(zip(found.estimates[0], truths, strict=True))

    def profile(self, **kept):
        of = "real" if self.kind == "linear" else "density"
        found = hl.profile(self.problem, self.t, of, self.model.read_wires, **self._all(), **kept)
        self._require_table(found, found._estimates)
        return list(zip(found._estimates, self.model.points(self.kind, self.t), strict=True))

    def gradient(self, **kept):
        found = hl.gradient(
            self.model.problem, PARAMETER, self.question, self.t, **self._all(), **kept
        )
        self._require_table(found, found._estimates)
        return [(found._estimates[0], Truth(self.model.slope(self.kind, self.t)))]

    def correlation(self, **kept):
        A, B, C = self.model.correlated()
        delays, t = [self.t / 2], self.t / 2
        found = hl.correlation(self.problem, A, B, delays, t, C, **self._all(), **kept)
        wanted, (real, imaginary) = self.model.correlation(t, *delays), found._estimates
        assert found.values[0] == complex(real.value, imaginary.value)
        assert found.intervals.tolist() == [[list(real.interval), list(imaginary.interval)]]
        return [(real, Truth(wanted.real)), (imaginary, Truth(wanted.imag))]

    def differentiable(self):
        f = hl.differentiable(self.model.problem, self.question, self.t, **self._all())
        slope = qml.grad(f)(qml.numpy.array(PARAMETER))
        assert slope == f.last_gradient.values[0]
        assert f.shots == (f.last_estimate.shots or 0) + (f.last_gradient.shots or 0)
        return [
            (f.last_estimate, self.model.truth(self.kind, self.t)),
            (f.last_gradient._estimates[0], Truth(self.model.slope(self.kind, self.t))),
        ]

    def export(self):
        plan = self._plan()
        return [(hl.combine(plan, self._run(plan, self.seed)), self.model.truth(self.kind, self.t))]

    def command(self, checkpoint=None):
        """Run `hybrid-lchs estimate`, and check that its JSON says what its estimate does."""
        flags = self._flags() | {"checkpoint": checkpoint}
        argv = ["estimate", "--json"]
        for name, value in flags.items():
            flag = f"--{name.replace('_', '-')}"
            argv += (
                [] if value in (None, False) else [flag] if value is True else [f"{flag}={value}"]
            )
        seen, sweep = SimpleNamespace(), hl.sweep

        def watched(*arguments, **options):
            seen.sweep = sweep(*arguments, **options)
            return seen.sweep

        with (
            patch("hybrid_lchs.sweeps.sweep", watched),
            redirect_stdout(io.StringIO()) as printed,
            redirect_stderr(io.StringIO()) as complaint,
        ):
            status = main(argv)
        if status == 130:
            raise Interrupted
        if status:
            raise hl.InputError(complaint.getvalue())
        (found,), data = seen.sweep.estimates[0], json.loads(printed.getvalue())
        assert data | {"date": None} == found.to_dict() | {"date": None}
        return [(found, self.model.truth(self.kind, self.t))]

    def _flags(self):
        model, flags = self.model, self._all()
        evolution = flags.pop("evolution", None)
        if isinstance(evolution, hl.Trotter):
            flags |= {"steps": evolution.steps or "auto", "order": evolution.order}
            flags |= {"extrapolate": evolution.extrapolate, "calibrate": evolution.calibrate}
        if isinstance(evolution, hl.Dilation):
            flags |= {"dilation": True, "steps": evolution.steps, "calibrate": evolution.calibrate}
        flags["dyson"] = isinstance(evolution, hl.Dyson)
        flags |= {name: "none" for name in ("shots", "rescale") if flags.get(name, 1) is None}
        arrays = {"u0": model.u0, "source": model.source}
        arrays |= (
            {"linear": model.bra} if self.kind == "linear" else {"observable": model.observable}
        )
        if model.is_open:
            arrays |= dict(zip(("hamiltonian", "jump"), model.open_system(PARAMETER), strict=True))
        else:
            arrays["matrix"] = model.matrix(PARAMETER)
        for name, array in arrays.items():
            if array is not None:
                np.save(path := self.folder / f"{name}.npy", array)
                flags[name] = path
        if isinstance(self.question, hl.Normalized):
            flags |= {"normalized": True, "norm_squared": self.question.norm_squared}
        return flags | {"time": self.t, "seed": str(self.seed)}

    def _all(self):
        return {"precision": self._asked_precision, **self.options, **self._device(self.seed)}

    @property
    def _asked_precision(self):
        return hl.Relative(self.precision) if self._is_relative else self.precision

    def _device(self, seed):
        """A device that is made anew for each call, as by a script that is run again."""
        made = partial(LightningQubit, seed=seed)
        device = {"seeded object": made(), "seeded function": made}.get(self.case["device"])
        if self.case["device"] == "faint noise":
            name = "default.mixed" if "dilation" in self.case["evolution"] else "lightning.qubit"
            return {"device": name, "noise": _FAINT_NOISE}
        return {"device": device, "method": self.method}

    def _plan(self):
        """The plan of the entry point's last run."""
        options, entry = {"precision": self._asked_precision, **self.options}, self.case["entry"]
        if entry == "sweep":
            return hl.plan_sweep(self.problem, [self.question], self.times, **options)[-1]
        if entry == "gradient":
            return hl.plan_gradient(
                self.model.problem, PARAMETER, self.question, self.t, **options
            )[0]
        return hl.plan(self.problem, self.question, self.t, **options)

    def _run(self, plan, seed, **kept):
        if self.case["entry"] != "export":
            return hl.run(plan, seed=seed, **self._device(seed), **kept)
        manifest = hl.export_qasm(plan, self.folder / f"circuits-{len([*self.folder.iterdir()])}")
        if plan.resources.resets:
            return hl.import_counts(
                plan, manifest, counts_by_aer(manifest, seed), bit_order="c0_last"
            )
        device, counts = LightningQubit(seed=seed), {}
        for entry, tape in zip(
            json.loads(manifest.read_text())["circuits"], plan.tapes(), strict=True
        ):
            found = device.execute(tape)
            counts[entry["file"]] = {str(bits): int(number) for bits, number in found.items()}
        return hl.import_counts(plan, manifest, counts, bit_order="c0_first")

    def _sum(self):
        plan = self._plan()
        runs = [self._run(plan, self.seed + number) for number in (1, 2)]
        is_slope = self.case["entry"] == "gradient"
        truth = (
            Truth(self.model.slope(self.kind, self.t))
            if is_slope
            else self.model.truth(self.kind, self.t)
        )
        (both,) = self._checked([(hl.combine(plan, sum(runs)), truth)])
        assert (both.shots or 0) == runs[0].shots + runs[1].shots

    def _reread(self, checkpoint, kind):
        plan, other = self._plan(), self.model.other
        asked = other if kind == "mean" else hl.Normalized(other)
        found = hl.combine(plan, checkpoint or self._run(plan, self.seed), asked)
        assert is_right(found, self.model.truth(kind, self.t, other))

    def _checked(self, found):
        """Check each estimate, and that it is precise wherever the options promise that."""
        is_sized = self.case["shots"] in ("auto", "adaptive", "iid", "exact", "relative")
        is_sized &= (
            "fixed steps" not in self.case["evolution"] and self.kind != "ratio with a guess"
        )
        # The errors of an echo and of a readout calibration are measured, and widen the interval.
        is_sized &= self.case["mitigation"] in ("none", "zne")
        for estimate, truth in found:
            assert is_right(estimate, truth)
            if self.case["device"] == "faint noise" or self.case["entry"] == "export":
                assert not estimate.certified
            precision = self.precision * (abs(truth.value) if self._is_relative else 1)
            assert not is_sized or np.ptp(estimate.interval) / 2 <= precision, estimate
        return [estimate for estimate, _ in found]

    def _require_table(self, table, estimates):
        for name, own in [("values", "value"), ("stderrs", "stderr"), ("intervals", "interval")]:
            wanted = np.ravel([getattr(each, own) for each in estimates])
            np.testing.assert_array_equal(getattr(table, name).ravel(), wanted)

    def _interrupted(self, call):
        """Stop the call half way through its batches, and return the exception."""
        with _stopping_at(None) as batches:
            getattr(self, self.case["entry"])()
        try:
            with _stopping_at(next(batches) // 2):
                call()
        except Interrupted as error:
            return error
        raise AssertionError("the call ran no batch")


@contextmanager
def _stopping_at(stop):
    batches = count()

    def watched(execute):
        def run(*arguments):
            if next(batches) == stop:
                raise Interrupted
            return execute(*arguments)

        return run

    with (
        patch.object(Simulator, "circuits_per_batch", 8),
        patch.object(DirectBackend, "execute", watched(DirectBackend.execute)),
        patch.object(StatevectorBackend, "execute", watched(StatevectorBackend.execute)),
    ):
        yield batches


def _require_loaded(path, estimates):
    """Require the checkpoint alone to give every number of these checked estimates."""
    loaded = hl.load(path)
    again = [loaded] if isinstance(loaded, hl.Estimate) else loaded._estimates
    for ours, theirs in zip(estimates, again, strict=True):
        wanted = pytest.approx(details(ours), rel=1e-9, abs=1e-9 * abs(ours.value), nan_ok=True)
        assert details(theirs) == wanted
        assert (theirs.shots, theirs.certified) == (ours.shots, ours.certified)
        assert theirs.meets_precision == ours.meets_precision
