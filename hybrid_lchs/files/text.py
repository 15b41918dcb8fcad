"""Users' files as bytes and as text."""

import codecs
import gzip
import lzma
import zlib
from bz2 import BZ2File
from pathlib import Path
from typing import Any

from hybrid_lchs.errors import InputError, LimitError

MAX_FILE_BYTES = 2**30

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": BZ2File, ".xz": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed if its name says so."""
    chunks: list[bytes] = []
    try:
        too_large = path.expanduser().stat().st_size > MAX_FILE_BYTES
        with _OPENERS.get(path.suffix.lower(), open)(path.expanduser(), "rb") as file:
            while not too_large and (chunk := file.read(MAX_FILE_BYTES // 64)):
                chunks.append(chunk)
                too_large = sum(map(len, chunks)) > MAX_FILE_BYTES
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path and the file.") from None
    if too_large:
        raise LimitError(
            f"{path} holds more than {MAX_FILE_BYTES:,} bytes, the limit. Use a sparse format."
        )
    return b"".join(chunks)


def read_text(path: Path) -> str:
    return decoded(read_bytes(path), path)


def decoded(data: bytes, path: Path) -> str:
    """Text with plain line ends, in whichever encoding the bytes show."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Numbers are ASCII in every legacy code page, so only a comment or a fault is replaced.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path} is a binary file of no known kind. Save it as text, .npy or .mtx."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
