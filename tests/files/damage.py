"""Slips of one character, for the readers' property tests."""

import random

from hypothesis import settings
from hypothesis import strategies as st

CHARACTERS = "0123456789.,;:+-*/@ \t\n#%()[]|>\"'=_edijxlOIXZπ"

# Hypothesis favours small numbers, which would put most slips at the start of a text.
SLIPS = st.integers(0, 2**32).map(random.Random)
# There are many forms, so each gets a share of the profile's examples.
quick = settings(max_examples=settings().max_examples // 4)


def damaged(text, slips, count=12):
    """The text with one character replaced, inserted or deleted, `count` times over."""
    for _ in range(count):
        position, character = slips.randrange(len(text)), slips.choice(CHARACTERS)
        new, removed = slips.choice([(character, 1), (character, 0), ("", 1)])
        yield text[:position] + new + text[position + removed :]
