"""MATLAB's strings, which SciPy cannot write, beside the arrays that are wanted."""

import io
import struct

import numpy as np
import pytest
import scipy.io

import hybrid_lchs as hl

INT8, INT32, UINT32, MATRIX = 1, 5, 6, 14
STRUCT_CLASS, UINT32_CLASS, OPAQUE_CLASS = 2, 13, 17


def element(kind, data):
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def variable(array_class, *parts):
    return element(MATRIX, element(UINT32, struct.pack("=II", array_class, 0)) + b"".join(parts))


def string(name):
    shape, numbers = struct.pack("=ii", 6, 1), struct.pack("=6I", 0xDD000000, 2, 1, 1, 1, 1)
    reference = variable(
        UINT32_CLASS, element(INT32, shape), element(INT8, b""), element(UINT32, numbers)
    )
    words = (element(INT8, word) for word in (name, b"MCOS", b"string"))
    return variable(OPAQUE_CLASS, *words, reference)


def arrays(**variables):
    scipy.io.savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def test_strings_beside_a_matrix(saved):
    path = saved(arrays(A=np.diag([1.0, 2])) + string(b"note") + string(b"author"), "a.mat")
    np.testing.assert_array_equal(hl.load_matrix(path), np.diag([1, 2]))


def test_a_string_in_a_struct_is_no_vector(saved):
    start = element(INT32, struct.pack("=ii", 1, 1)), element(INT8, b"about")
    fields = element(INT32, struct.pack("=i", 8)), element(INT8, b"note\0\0\0\0")
    about = variable(STRUCT_CLASS, *start, *fields, string(b""))
    np.testing.assert_array_equal(hl.load_vector(saved(arrays(u=[3, 4]) + about, "a.mat")), [3, 4])


def test_a_file_that_is_cut_short_is_still_refused(saved):
    with pytest.raises(hl.InputError, match="cut short"):
        hl.load_matrix(saved(arrays(A=np.eye(2), B=np.eye(3))[:-9], "a.mat"))
