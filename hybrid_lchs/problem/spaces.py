"""Checks that a problem's QuTiP objects share one Hilbert space, which their sizes do not show.

Two objects of one size may order their subsystems differently, and a superoperator on one qubit
has the size of an operator on two.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.libraries import is_instance

_VECTORISED = {"super": "a superoperator", "operator-ket": "an operator-ket"}


class Space(NamedTuple):
    """The Hilbert space of a QuTiP object.

    Attributes:
        owner: the name of the argument from which it was read.
        dims: QuTiP's dimensions of the subsystems of a ket in this space.
        is_vectorised: whether such a ket is an operator with its columns stacked.
    """

    owner: str
    dims: list[Any]
    is_vectorised: bool

    @property
    def has_subsystems(self) -> bool:
        """Whether `dims` has several subsystems. Dims such as [6] agree with any order."""
        factors = self.dims[0] if self.is_vectorised else self.dims
        return sum(size > 1 for size in factors) > 1


def common_space(named: Mapping[str, Any], may_be_vectorised: bool = False) -> Space | None:
    """Return the space of the QuTiP objects among a problem's arguments, or None if there are none.

    A superoperator on an operator-ket is a linear equation like any other. It is taken only if
    all arguments say so by their type, and the caller allows it.
    """
    spaces = [space for name, value in named.items() if (space := _space_of(name, value))]
    if not spaces:
        return None
    common = next((space for space in spaces if space.has_subsystems), spaces[0])
    all_vectorised = sum(space.is_vectorised for space in spaces) == len(named)
    for space in spaces:
        if space.is_vectorised and not (may_be_vectorised and all_vectorised):
            raise _vectorised_error(space.owner, named[space.owner])
    for name, value in named.items():
        require_in_space(name, value, common)
    return common


def require_in_space(name: str, value: Any, space: Space | None) -> None:
    """Refuse a QuTiP object whose type or dims do not fit the problem's `space`."""
    if (own := _space_of(name, value)) is None:
        return
    if own.is_vectorised and not (space and space.is_vectorised):
        raise _vectorised_error(name, value)
    if space is None:
        return
    if space.is_vectorised and not own.is_vectorised:
        raise plain_on_vectorised(name, space)
    if own.has_subsystems and space.has_subsystems and own.dims != space.dims:
        raise InputError(
            f"{name} has the dims {own.dims}, but {space.owner} has {space.dims}. Give both the "
            "same subsystems in the same order, for example by Qobj.permute."
        )


def plain_on_vectorised(name: str, space: Space) -> InputError:
    """Return the error for an ordinary operator or ket in a problem on operator-kets."""
    return InputError(
        f"{name} is an ordinary operator or state, but {space.owner} acts on operator-kets. For "
        "Tr(Oρ) use hl.Lindblad(H, jumps, rho0), or give hl.Linear(qutip.operator_to_vector(O))."
    )


def _space_of(name: str, value: Any) -> Space | None:
    """Return the space that a `Qobj` lies in or acts on, or None for any other value."""
    if not is_instance(value, "qutip", "Qobj"):
        return None
    rows, columns = value.dims
    if value.issuper and value.superrep != "super":
        raise InputError(
            f"{name} is a superoperator in the {value.superrep!r} representation, whose matrix "
            "does not act on states. Convert it with qutip.to_super."
        )
    is_vectorised = value.type in _VECTORISED
    own, other = (Space(name, dims, is_vectorised) for dims in (rows, columns))
    if value.isoper and rows != columns and own.has_subsystems and other.has_subsystems:
        raise InputError(
            f"{name} maps the dims {columns} to {rows}. Give an operator with equal dims."
        )
    return own


def _vectorised_error(name: str, value: Any) -> InputError:
    """Return the error for a superoperator or an operator-ket in an ordinary problem."""
    remedy = (
        "For an open system give hl.Lindblad the Hamiltonian and the collapse operators "
        "themselves, as to qutip.mesolve"
        if value.issuper
        else "Give the ket or the density matrix itself, from qutip.vector_to_operator"
    )
    return InputError(
        f"{name} is {_VECTORISED[value.type]}, and would be taken for one of a larger system. "
        f"{remedy}. If you mean its plain array of entries, give its .full()."
    )
