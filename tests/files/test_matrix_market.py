import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import hybrid_lchs as hl
from hybrid_lchs.files import text


def market(declaration, body):
    return f"%%MatrixMarket matrix {declaration}\n{body}"


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_unsigned_integers(tmp_path, form):
    matrix = np.array([[1, 0], [2**63, 3]], dtype=np.uint64)
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix))
    assert "unsigned-integer" in (tmp_path / "a.mtx").read_text()
    np.testing.assert_array_equal(
        sp.csr_array(hl.load_matrix(tmp_path / "a.mtx")).toarray(), matrix
    )


@pytest.mark.parametrize(
    ("declaration", "body", "matrix"),
    [
        ("coordinate real skew-symmetric", "2 2 2\n1 1 0\n2 1 1", [[0, -1], [1, 0]]),
        ("coordinate real symmetric", "3 3 2\n1 2 5\n3 1 7", [[0, 5, 7], [5, 0, 0], [7, 0, 0]]),
        ("coordinate complex hermitian", "1 1 1\n1 1 2 1e-17", [[2 + 1e-17j]]),
        ("coordinate real general", "1 2 0\n", [[0, 0]]),
        ("coordinate real general", "1 1 2\n1 1 2 % a\n\n  % b\n1 1 3 # c\n\x1a", [[5]]),
        ("array real skew-symmetric", "3 3\n1\n2\n3\n", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
        ("array real skew-symmetric", "1 1\n", [[0]]),
        ("array real general", "2 3\n1\n2\n\n3\n4\n5\n6\n\n", [[1, 3, 5], [2, 4, 6]]),
    ],
)
def test_what_a_file_declares_is_read(saved, declaration, body, matrix):
    found = hl.load_matrix(saved(market(declaration, body)))
    np.testing.assert_array_equal(sp.csr_array(found).toarray(), matrix)


@pytest.mark.parametrize(
    ("declaration", "body", "message"),
    [
        ("coordinate real skew-symmetric", "2 2 2\n1 1 5\n2 1 1", "line 3: the diagonal .* zero"),
        ("coordinate complex hermitian", "2 2 2\n2 1 1 1\n2 2 1 1", "line 4: the diagonal .* real"),
        ("array complex hermitian", "2 2\n1 0\n2 3\n4 5", "line 5: the diagonal .* real"),
        ("coordinate pattern skew-symmetric", "2 2 1\n2 1", "line 1: .* cannot be 'pattern'"),
        ("array pattern general", "1 1\n1", "line 1: .* cannot be a .pattern."),
        ("coordinate unsigned-integer general", "1 1 1\n1 1 -1", "line 3"),
        ("coordinate integer general", "1 1 1\n1 1 1.5", "line 3"),
        ("coordinate pattern general", "1 1 1\n1 1 5", "line 3"),
        ("coordinate real general", "1 1 1\n1 1 5%", "line 3"),
        ("coordinate real general", "1 1 1\n1 1 5 %", "line 3"),
        ("coordinate real general", "1 1 1\n1 1 1#5", "line 3"),
        ("coordinate real general", "1 1 1\n1 1 1e999", "infinity"),
        ("coordinate pattern general", "2 2 2\n1 \n2 2", "line 3"),
        ("coordinate pattern general", "2 2 2\n1 1 2\n2", "line 3"),
        ("coordinate pattern general", f"2 2 1\n{2**32 + 1} 1", "line 3: .* outside"),
        ("coordinate pattern general", f"2 2 1\n1 {2**64 + 1}", "line 3: .* outside"),
        ("coordinate integer general", "2 2 1\n1 -1 5", "line 3: .* outside"),
        ("coordinate integer general", "2 2 1\n1 1 5-1", "line 3"),
        ("coordinate real general", "", "sizes"),
        ("array real symmetric", "2 2\n1\n2", "promise 3 entries, but 2"),
        ("array real general", "1 1\n1\n2", "promise 1 entries, but 2"),
    ],
)
def test_what_contradicts_the_banner_is_refused(saved, declaration, body, message):
    with pytest.raises(hl.InputError, match=message):
        hl.load_matrix(saved(market(declaration, body)))


@pytest.mark.parametrize("start", ["%%MatrixMarkt", "MatrixMarket", "1 2 3\n%%MatrixMarket"])
def test_a_mistyped_banner_does_not_make_a_table(saved, start):
    with pytest.raises(hl.InputError, match="banner"):
        hl.load_matrix(saved(f"{start} matrix coordinate real general\n2 2 2\n1 1 5\n2 2 7\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_of_many_blocks(saved, monkeypatch, encoding, end):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    lines = [market("coordinate real skew-symmetric", "99 99 98")]
    lines += [f"{n + 1} {n} {n}" + "\n% note" * (n % 10 == 0) for n in range(1, 99)]
    content = "\n".join(lines)
    found = hl.load_matrix(saved(content.replace("\n", end).encode(encoding)))
    below = np.diag(np.arange(1, 99), -1)
    np.testing.assert_array_equal(found.toarray(), below - below.T)
    line = content.split("\n").index("93 92 92") + 1
    for entry, cause in ("92 92 1", "diagonal"), ("100 1 1", "outside"), ("93 92 x", "entry"):
        with pytest.raises(hl.InputError, match=f"line {line}: .*{cause}"):
            hl.load_matrix(saved(content.replace("93 92 92", entry).replace("\n", end)))
