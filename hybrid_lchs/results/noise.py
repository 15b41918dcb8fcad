"""What a result says about the device's noise."""

from dataclasses import dataclass

from hybrid_lchs.common.tables import Table, Tabulated


@dataclass(frozen=True, repr=False)
class Noise(Tabulated):
    """What mitigation found and did, as `Estimate.noise` gives it.

    Attributes:
        raw: the value without the echo's correction or any extrapolation.
        signal: the share of the answer that survived the device. With `zne` alone, it is what the
            device's error rates lead one to expect, or None if it gives none.
        allowance: the part of the half-width that allows for what the echo's correction leaves.
        by_factor: with `zne`, the value at each noise factor, and else None.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], [1, 0])
        >>> noise = hl.estimate(problem, [[1, 0], [0, 0]], mitigate=True, seed=0).noise
        >>> noise.signal, noise.allowance
        (1.0, 0.0)
    """

    raw: float
    signal: float | None
    allowance: float
    by_factor: dict[int, float] | None

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The rows that a result's table shows."""
        signal = "" if self.signal is None else f", at a signal of {self.signal:.2f}"
        values = ", ".join(f"{f}: {value:.4g}" for f, value in (self.by_factor or {}).items())
        return [
            ("raw value", f"{self.raw:.4g}{signal}"),
            *[("by noise factor", values)] * bool(values),
        ]

    def _table(self) -> Table:
        return Table("Noise", [*self.rows, ("allowance", f"{self.allowance:.3g}")])
