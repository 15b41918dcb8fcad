"""The sizes that a file may declare."""

import math
from collections.abc import Sequence
from pathlib import Path

from hybrid_lchs.common.errors import LimitError

MAX_DIMENSION = 2**24
MAX_ENTRIES = 2**26


def require_size(path: Path, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a shape before anything of that size is allocated. `entries` is for sparse data."""
    entries = math.prod(shape) if entries is None else entries
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise LimitError(
            f"{path} declares a shape of {' × '.join(f'{n:,}' for n in shape)} with {entries:,} "
            f"entries. The limits are {MAX_DIMENSION:,} a side and {MAX_ENTRIES:,} entries; use a "
            "smaller or sparser matrix, or a Pauli sum."
        )
