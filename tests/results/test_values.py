"""How a number is printed beside its error bar."""

import pytest

from hybrid_lchs.results.values import rounded


@pytest.mark.parametrize(
    ("value", "half_width", "text"),
    [
        (0.128686, 0.0099, "0.1287"),
        (-1e-20, 0.01, "0.000"),
        (-1e-20, 1e-16, "0"),
        (-1.04e-20, 2e-19, "-1e-20"),
        (0.0996, 0.02, "0.100"),
        (3e7, 2e8, "3e+07"),
        (1234.5, 20, "1234"),
        (-0.0, 0, "0"),
    ],
)
def test_a_value_ends_at_its_half_widths_second_digit(value, half_width, text):
    assert rounded(value, half_width) == text
