"""Cutting a lattice down to the wires that an answer needs. See "Patches" in docs/method.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hybrid_lchs.algebra.paulis import mask_of, wires_of
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.pasts import Pasts
from hybrid_lchs.problem.projectors import ProjectedOperator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.variables.change import Change


@dataclass(frozen=True)
class Patch(Change):
    """The map that keeps only the words and jumps on some `sites`, and u₀'s gates in their past.

    Unlike the other changes it is not exact. `planning/patches` finds its bias.

    Attributes:
        qubits: the number of wires of the whole lattice.
        sites: the wires that are evolved.
        wires: the wires that are kept: the sites, and any others that prepare their state.
        norm_share: is set if loss outside the sites is left out, which only a ratio allows. The
            patch's ‖u‖² is then not the lattice's. It is about this share of its bound, or more.
    """

    qubits: int
    sites: tuple[int, ...]
    wires: tuple[int, ...]
    norm_share: float | None = None

    kind, keeps_norm, rounding = "patch", True, 0.0

    @property
    def drops_loss(self) -> bool:
        return self.norm_share is not None

    @property
    def note(self) -> str:  # type: ignore[override]
        text = f"the circuits keep a patch of {len(self.wires):,} of the {self.qubits:,} wires"
        if self.drops_loss:
            return f"{text}. The loss outside it cancels in the ratio, so ‖u‖² is not measured."
        return f"{text}, and the bias includes what the others could do."

    def fits(self, equation: Equation) -> bool:
        is_circuit = equation.initial.amplitudes is None
        return equation.register.qubits == self.qubits and is_circuit

    def size_after(self, size: int) -> int:
        return 1 << len(self.wires)

    def equation(self, equation: Equation) -> Equation:
        pasts, labels = Pasts(equation.initial), equation.register.labels
        if not self.fits(equation) or not set(pasts.wires(self.sites)) <= set(self.wires):
            raise InputError(
                "u0 has gates that reach the patch from outside it. Let the parameters change "
                "only the angles of its gates, or give patch=None."
            )
        jumps = (J for J in equation.jumps if not (J.is_constant and self._is_cut(J.at(0.0))))
        return replace(
            equation,
            register=Register(tuple(labels[wire] for wire in self.wires), 2 ** len(self.wires)),
            initial=pasts.state(self.sites, self.wires),
            operator=equation.operator.mapped(self._within),
            jumps=tuple(jump.mapped(self._whole_within) for jump in jumps),
        )

    def observable(self, operator: Operator) -> Operator:
        projected = operator.projected
        if outside := wires_of(projected.support & ~self._mask, self.qubits):
            raise InputError(
                f"observable acts on {len(outside):,} of the wires that the run's patch leaves "
                "out, so it is not determined. Plan a run for it, or give it to hl.sweep beside "
                "the others."
            )
        if operator.has_projectors:
            return ProjectedOperator(projected.on_wires(self.wires), operator.error)
        return Operator(operator.paulis.on_wires(self.wires), operator.paulis_error)

    def record(self) -> dict[str, Any]:
        fields = {"qubits": self.qubits, "sites": list(self.sites), "wires": list(self.wires)}
        return {"kind": self.kind, **fields, "norm_share": self.norm_share}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> Patch:
        sites, wires = tuple(record["sites"]), tuple(record["wires"])
        return cls(record["qubits"], sites, wires, record["norm_share"])

    @cached_property
    def _mask(self) -> int:
        return mask_of(self.sites, self.qubits)

    def _is_cut(self, operator: Operator) -> bool:
        return bool(operator.paulis.nonzero().support & ~self._mask)

    def _whole_within(self, jump: Operator) -> Operator:
        """Return a jump operator if it acts on the sites alone, and else 0."""
        return self._within(jump.times(0.0) if self._is_cut(jump) else jump)

    def _within(self, operator: Operator) -> Operator:
        """Return the words of A that act on the sites alone."""
        words = operator.paulis
        inside = words[(words.x | words.z) & ~self._mask == 0]
        return Operator(inside.on_wires(self.wires), operator.paulis_error)
