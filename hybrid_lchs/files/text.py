"""What every reader needs: a file's bytes and text, the numbers in it, and limits on its size."""

import codecs
import gzip
import lzma
import math
import re
import zlib
from bz2 import BZ2File
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from hybrid_lchs.common.errors import InputError, LimitError

MAX_FILE_BYTES = 2**30
# Large enough for SciPy's Matrix Market reader to share a block among threads.
BLOCK_BYTES = 2**22

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": BZ2File, ".xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Each run of digits can match in one way only, so a long one cannot make a search slow.
UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"

_COMPLEX = re.compile(
    rf"[+-]?{UNSIGNED}|(?:[+-]?{UNSIGNED}(?=[+-]))?[+-]?(?:{UNSIGNED}\*?)?(?:[ijIJ]|im)", re.ASCII
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\ufeff")
)
_PYTHON = str.maketrans("dDiIJ", "eejjj", "*m")

MAX_DIMENSION = 2**24
MAX_ENTRIES = 2**26


class LineError(Exception):
    """A fault in a text file. Its arguments are the line number and the cause."""


def read_blocks(path: Path) -> Generator[bytes, None, None]:
    """Yield a file's bytes in blocks of whole lines, decompressed if its name says so."""
    try:
        too_large, size = path.expanduser().stat().st_size > MAX_FILE_BYTES, 0
        with _OPENERS.get(path.suffix.lower(), open)(path.expanduser(), "rb") as file:
            while not too_large and (block := file.read(BLOCK_BYTES)):
                block += file.readline(MAX_FILE_BYTES - size)
                size += len(block)
                too_large = size > MAX_FILE_BYTES
                if not too_large:
                    yield block
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path and the file.") from None
    if too_large:
        raise LimitError(
            f"{path} holds more than {MAX_FILE_BYTES:,} bytes, the limit. Use a sparse format."
        )


def read_text(path: Path) -> str:
    """Return the whole text of a file."""
    return decoded(b"".join(read_blocks(path)), path)


def decoded(data: bytes, path: Path) -> str:
    """Decode bytes as UTF-8, -16 or -32, whichever they show, with each line end a newline."""
    # Numbers are ASCII in every legacy code page, so only a comment or a fault is replaced.
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path} is a binary file of an unknown format. Save it as text, .npy or .mtx."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def as_utf8(blocks: Iterator[bytes], path: Path) -> Iterator[bytes]:
    """Yield the text that `decoded` would give as UTF-8 blocks, for a file too large to copy."""
    for block in blocks:
        if _encoding(block) != "utf-8":
            # In a wide encoding, a block may end in the middle of a character.
            block = decoded(b"".join([block, *blocks]), path).encode()
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield block if block.endswith(b"\n") else block.rstrip(b"\x1a") + b"\n"


def _encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark shows, or else that the zero bytes suggest."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return encoding


def plain(text: str) -> str:
    """Replace the typographic minus signs, spaces and quotes that word processors put in."""
    return text.translate(_PLAIN)


def number(text: str) -> complex | None:
    """Return the value of a text like 1.5, 1D-3, 1+2i or (1+2j), or None for anything else."""
    # Around a real number, brackets could be a spreadsheet's minus sign.
    if text.startswith("(") and text.endswith(")") and re.search("[ijIJ]", text):
        # NumPy puts its own + before the imaginary part's sign.
        text = re.sub(r"\+ *([+-])", r"\1", text[1:-1].strip())
    if " " in text:
        text = re.sub(r"(?:(?<! ) +)?([+-]) *", r"\1", text)
    # A lone i or j is a column's name far more often than a number.
    if not _COMPLEX.fullmatch(text) or text.isalpha():
        return None
    return complex(text.translate(_PYTHON))


def require_size(path: Path, shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a declared shape that is too large, before anything of that size is allocated.

    For sparse data, `entries` is the number that are stored.
    """
    entries = math.prod(shape) if entries is None else entries
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise LimitError(
            f"{path} declares a shape of {' × '.join(f'{n:,}' for n in shape)} with {entries:,} "
            f"entries. The limits are {MAX_DIMENSION:,} a side and {MAX_ENTRIES:,} entries; use a "
            "smaller or sparser matrix, or a Pauli sum."
        )
