"""One character of a Pauli sum is changed. It then reads as what it spells, or it is refused.

The oracle rewrites the text as Python, and lets PennyLane do the arithmetic of its syntax tree.
"""

import ast
import re
from functools import reduce
from operator import matmul

import pytest
from files.damage import SLIPS, damaged, quick
from hypothesis import given
from hypothesis import strategies as st
from pennylane.pauli import PauliSentence, PauliWord

import hybrid_lchs as hl
from hybrid_lchs.files.pauli_text import parse_paulis

SIZES = st.sampled_from([1, 2, -1, 0.5, -0.25, 1e-05, 0.5 + 0j, -1 + 2j, 3j])
TERMS = st.lists(st.tuples(SIZES, st.text("IXYZ", min_size=3, max_size=3)), min_size=2, max_size=4)
PIECE = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?[ijJ]?|[IXYZixyz]_?\d+|[IXYZ]+(?![\d_])|\S|\n"


def sentence(size, label=""):
    return PauliSentence({PauliWord(dict(enumerate(label))): size})


def total(terms):
    return reduce(PauliSentence.__add__, (sentence(*term) for term in terms))


def word(label):
    return " ".join(f"{letter}{wire}" for wire, letter in enumerate(label) if letter != "I")


def operator(terms):
    return reduce(lambda a, b: a + b, (size * sentence(1, x).operation() for size, x in terms))


FORMS = {
    "typed": lambda terms: " + ".join(f"{size} {word(x) or 'I'}" for size, x in terms),
    "lines": lambda terms: "\n".join(f"{size} {word(x) or 'I'}" for size, x in terms),
    "pennylane": lambda terms: str(operator(terms)),
    "pennylane, long": lambda terms: repr(operator(terms)),
    "sentence": lambda terms: str(total(terms)),
    "openfermion": lambda terms: " +\n".join(f"{size} [{word(x)}]" for size, x in terms),
    "dense sum": lambda terms: " + ".join(f"{size}*{x}" for size, x in terms),
    "dense lines": lambda terms: "\n".join(f"{x} {size}" for size, x in terms),
    "qiskit list": lambda terms: str([(x, complex(size)) for size, x in terms]),
}


def as_python(text):
    text = re.sub(r"(?m)^ *[#%].*|[ \t]#.*", "", text)
    text = re.sub(r"([IXYZixyz])\((\d+)\)", r"\1\2 ", text).replace("I()", "I ")
    text = re.sub(r"\[ *\]", " I ", text).replace("[", "(").replace("]", ")")
    pieces, gap = ["("], "*"
    for piece in re.findall(PIECE, text):
        if piece == "\n":
            gap = "+"
            continue
        if pieces[-1] not in "(+-*@" and piece not in ")+-*@":
            pieces.append(gap)
        if piece[0] in "0123456789." or piece in "ij":
            piece = repr(complex(piece.lower().replace("d", "e").replace("i", "j")))
        pieces.append(piece)
        gap = "*"
    return " ".join([*pieces, ")"])


def value_of(node):
    match node:
        case ast.Constant(size):
            return sentence(size)
        case ast.Name(name) if name[-1].isdigit():
            return PauliSentence({PauliWord({int(name[1:].lstrip("_")): name[0].upper()}): 1})
        case ast.Name(label) if re.fullmatch("[IXYZ]+", label):
            return sentence(1, label)
        case ast.UnaryOp(sign, operand):
            return value_of(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            return value_of(left) + value_of(right) * (-1 if isinstance(sign, ast.Sub) else 1)
        case ast.BinOp(left, ast.Mult() | ast.MatMult(), right):
            return matmul(value_of(left), value_of(right))
    raise AssertionError(f"{ast.unparse(node)} spells nothing, but was read")


def spelled(text, form):
    if form == "qiskit list":
        pairs = re.findall(r"([IXYZ]+)['\"],([^)]*)", text)
        text = "+".join(f"{x}*({size.replace('(', '')})".replace("\n", "") for x, size in pairs)
    elif form == "dense lines":
        rows = r"(?m)^\s*['\"]?([IXYZ]+)['\"]?[ \t,;:]+\"?([^\n,;\"I]+)[,;\"]?$"
        text = re.sub(rows, r"\1*(\2)", text)
    return value_of(ast.parse(as_python(text), mode="eval").body)


def is_close(found, wanted):
    return all(found[key] == pytest.approx(wanted[key], rel=1e-12) for key in {*found, *wanted})


@pytest.mark.parametrize("form", FORMS)
@quick
@given(terms=TERMS, slips=SLIPS)
def test_sums(form, terms, slips):
    text = FORMS[form](terms)
    assert is_close(parse_paulis("O", text, "wire0-first"), total(terms))
    for changed in damaged(text, slips):
        try:
            found = parse_paulis("O", changed, "wire0-first")
        except hl.InputError:
            continue
        assert is_close(found, total(terms)) or is_close(found, spelled(changed, form)), changed
