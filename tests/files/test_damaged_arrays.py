"""One character of a file is changed. It then reads as what it spells, or it is refused.

Each form has a writer, and an oracle that shares no code with the readers. The oracle lists the
arrays that a text could spell; it never drops a row or a column that was written as data.
"""

import re
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from files.damage import SLIPS, damaged, quick
from hypothesis import given
from hypothesis import strategies as st

import hybrid_lchs as hl

REALS = st.sampled_from([0, 1, 2, 10, -1, 0.5, -0.25, 12.75, 1e-05, -3e20])
ENTRIES = st.sampled_from([REALS, st.builds(complex, REALS, REALS)])


@st.composite
def arrays(draw, vector):
    size, entries = draw(st.integers(2, 4)), draw(ENTRIES)
    shape = (size, 1 if vector else size)
    return np.reshape([draw(entries) for _ in range(size * shape[1])], shape)


def cell(value):
    return f"{value:g}"


def value_of(text):
    text = text.strip().strip('"').lower().replace("d", "e").replace("*", "").replace("i", "j")
    return complex(re.sub(r" *([-+]) *", r"\1", text).replace(",", "."))


def table(array, delimiter, header=False, index=None):
    rows = [[cell(value) for value in row] for row in array]
    if header:
        rows.insert(0, [f"column{n}" for n in range(array.shape[1])])
    if index:
        names = [""] * header + [index.format(n) for n in range(len(array))]
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    return "\n".join(map(delimiter.join, rows)) + "\n"


def spelled_by_table(text, header=False, index=None):
    lines = [line for line in text.split("\n") if not re.fullmatch(r"[\s,;]*|\s*[#%] .*", line)]
    # A line end in the header makes two lines of it.
    for skipped in (1, 2) if header else (0,):
        for delimiter in ",", ";", "\t", r"(?<![-+ ])\s+", r"\s+", "^$":
            with suppress(ValueError):
                rows = [re.split(delimiter, line.strip().rstrip(",;")) for line in lines[skipped:]]
                yield np.array([[value_of(c) for c in row[bool(index) :]] for row in rows])


def nested(array):
    return "[" + ",\n ".join(f"[{', '.join(map(cell, row))}]" for row in array) + "]"


def spelled_by_nested(text):
    rows = re.findall(r"\[([^][]*)\]", re.sub(r"(?m)(^|\s)[#%] .*", "", text))
    return spelled_by_table("\n".join(row.replace("\n", " ") for row in rows))


def matlab(array):
    return "A = [" + "; ".join(" ".join(map(cell, row)) for row in array) + "];"


def spelled_by_matlab(text):
    return spelled_by_table(text[text.find("[") + 1 : text.rfind("]")].replace(";", "\n"))


def stored(array, layout, symmetry="general"):
    """The positions that a file lists, by columns."""
    every = [(row, column) for column in range(array.shape[1]) for row in range(len(array))]
    listed = [(r, c) for r, c in every if symmetry == "general" or r >= c + ("skew" in symmetry)]
    return [position for position in listed if layout == "array" or array[position]]


def market(array, layout, symmetry):
    positions, is_complex = stored(array, layout, symmetry), np.iscomplexobj(array)
    sizes = [*array.shape, len(positions)] if layout == "coordinate" else array.shape
    lines = [f"%%MatrixMarket matrix {layout} {'complex' if is_complex else 'real'} {symmetry}"]
    lines.append(" ".join(map(str, sizes)))
    for row, column in positions:
        parts = [array[row, column].real, array[row, column].imag][: 1 + is_complex]
        lines.append(" ".join(map(cell, [row + 1, column + 1] * (layout == "coordinate") + parts)))
    return "\n".join(lines) + "\n"


def mirror(lower, symmetry):
    return {"general": 0, "symmetric": lower, "skew-symmetric": -lower}.get(symmetry, lower.conj())


def spelled_by_market(text, layout, symmetry):
    body = re.sub(r"(?m)(^|\s)[%#].*", r"\1", text.split("\n", 1)[1])
    sizes, *lines = (line.split() for line in body.split("\n") if line.strip())
    array = np.zeros((int(sizes[0]), int(sizes[1])), complex)
    if layout == "array":
        positions = stored(array, layout, symmetry)
    else:
        positions = [(int(line.pop(0)) - 1, int(line.pop(0)) - 1) for line in lines]
        assert len(positions) == int(sizes[2])
    for (row, column), parts in zip(positions, lines, strict=True):
        assert min(row, column) >= 0
        assert len(parts) == 1 + ("complex" in text)
        value = np.complex128(complex(*(value_of(part).real for part in parts)))
        array[row, column] += value
        if row != column and symmetry != "general":
            array[column, row] += mirror(value, symmetry)
    yield array


def octave(array, layout):
    def entry(value):
        return f"({value.real:g},{value.imag:g})" if np.iscomplexobj(array) else cell(value)

    field = "complex " * np.iscomplexobj(array)
    sizes = f"# rows: {len(array)}\n# columns: {array.shape[1]}"
    if layout == "sparse":
        lines = [f"{r + 1} {c + 1} {entry(array[r, c])}" for r, c in stored(array, layout)]
        kind = f"sparse {field}matrix\n# nnz: {len(lines)}"
    elif layout == "diagonal":
        kind, lines = f"{field}diagonal matrix", map(entry, np.diag(array))
    else:
        kind, lines = f"{field}matrix", (" " + " ".join(map(entry, row)) for row in array)
    return "\n".join([f"# name: A\n# type: {kind}", sizes, *lines, "\n"])


def spelled_by_octave(text, layout):
    def entry(text):
        return complex(*(value_of(part).real for part in text.strip("()").split(",")))

    shape = [int(re.search(rf"{side} *:\s*(\d+)", text)[1]) for side in ("rows", "columns")]
    rows = [line.split() for line in text.split("\n") if re.match(r"\s*[-+(.\d]", line)]
    array = np.zeros(shape, complex)
    if layout == "sparse":
        for row, column, value in rows:
            array[int(row) - 1, int(column) - 1] = entry(value)
    elif layout == "diagonal":
        array[np.diag_indices(min(shape))] = [entry(value) for (value,) in rows]
    else:
        array = np.array([[entry(value) for value in row] for row in rows]).reshape(shape)
    yield array


def form(write, spell, prepare=lambda array: array, **settings):
    return partial(write, **settings), partial(spell, **settings), prepare


def table_form(delimiter, prepare=lambda array: array, **labels):
    return (
        partial(table, delimiter=delimiter, **labels),
        partial(spelled_by_table, **labels),
        prepare,
    )


def market_form(layout, symmetry):
    def prepare(array):
        if symmetry == "general":
            return array
        lower, diagonal = np.tril(array, -1), np.diag(np.diag(array).real)
        return lower + mirror(lower, symmetry).T + diagonal * ("skew" not in symmetry)

    return form(market, spelled_by_market, prepare, layout=layout, symmetry=symmetry)


LAYOUTS, DELIMITERS = ("array", "coordinate"), {"commas": ",", "semicolons": ";", "tabs": "\t"}
EITHER = {
    **{name: table_form(delimiter) for name, delimiter in DELIMITERS.items()},
    "spaces": table_form(" "),
    "header": table_form(",", header=True),
    "pandas": table_form(",", header=True, index="{}"),
    "kets": table_form(",", index="|{}>"),
    "nested": form(nested, spelled_by_nested),
    "matlab": form(matlab, spelled_by_matlab),
    **{layout: market_form(layout, "general") for layout in LAYOUTS},
    **{f"octave {x}": form(octave, spelled_by_octave, layout=x) for x in ("full", "sparse")},
}
MATRICES = EITHER | {
    "octave diagonal": form(
        octave, spelled_by_octave, lambda array: np.diag(np.diag(array)), layout="diagonal"
    ),
    **{
        f"{layout} {symmetry}": market_form(layout, symmetry)
        for layout in LAYOUTS
        for symmetry in ("symmetric", "skew-symmetric", "hermitian")
    },
}
VECTORS = {name: EITHER[name] for name in EITHER if name not in DELIMITERS} | {
    f"row with {name}": table_form(delimiter, np.transpose)
    for name, delimiter in (DELIMITERS | {"spaces": " "}).items()
}


def check(path, load, chosen_form, array, slips):
    def read(text):
        path.write_text(text, encoding="utf-8")
        found = load(path)
        return found.toarray() if sp.issparse(found) else found

    write, spell, prepare = chosen_form
    array = prepare(array)
    shaped = np.ravel if load is hl.load_vector else np.asarray
    np.testing.assert_array_equal(read(text := write(array)), shaped(array))
    for changed in damaged(text, slips):
        try:
            found = read(changed)
        except hl.InputError:
            continue
        # Damage to a label or a comment leaves the array as it was.
        allowed = [array]
        with suppress(ValueError, AssertionError, IndexError, TypeError):
            allowed.extend(spell(changed))
        assert any(np.array_equal(found, shaped(each)) for each in allowed), changed


@pytest.mark.parametrize("name", MATRICES)
@quick
@given(array=arrays(vector=False), slips=SLIPS)
def test_matrices(tmp_path_factory, name, array, slips):
    check(tmp_path_factory.getbasetemp() / "A.txt", hl.load_matrix, MATRICES[name], array, slips)


@pytest.mark.parametrize("name", VECTORS)
@quick
@given(array=arrays(vector=True), slips=SLIPS)
def test_vectors(tmp_path_factory, name, array, slips):
    check(tmp_path_factory.getbasetemp() / "u.txt", hl.load_vector, VECTORS[name], array, slips)
