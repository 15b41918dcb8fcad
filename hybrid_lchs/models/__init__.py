"""Ready-made problems du/dt = −Au + b, with A = L + iH. Each function returns a `Problem`."""

from hybrid_lchs.models.grids import (
    absorbing_wave_packet,
    advection_diffusion,
    fokker_planck,
    hatano_nelson,
)
from hybrid_lchs.models.systems import dissipative_ising, hubbard, no_jump, pt_dimer, xxz

__all__ = [
    "absorbing_wave_packet",
    "advection_diffusion",
    "dissipative_ising",
    "fokker_planck",
    "hatano_nelson",
    "hubbard",
    "no_jump",
    "pt_dimer",
    "xxz",
]
