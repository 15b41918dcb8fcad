"""Sorts the errors of the providers' clients by what can be done about them, and retries."""

import json
import sys
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from hybrid_lchs.common.errors import InputError

_T = TypeVar("_T")

PAUSES = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
"""The seconds between the tries of a request that fails, five minutes in all."""

# A job or a result that is not there yet gets this many looks, which allow for a lagging index.
_LOOKS = 4


class Kind(Enum):
    """What a failed request says about the job that it was for."""

    TRANSIENT = auto()
    """A rate limit, a server error, a dropped connection or a time-out."""
    MALFORMED = auto()
    """The reply could not be parsed."""
    MISSING = auto()
    """The provider has no such job or file."""
    DENIED = auto()
    """The credentials are missing, stale or insufficient, which says nothing about the job."""
    OTHER = auto()


class Fault(NamedTuple):
    """A request that failed."""

    kind: Kind
    error: Exception

    def __str__(self) -> str:
        text = " ".join(str(self.error).split()).rstrip(".")
        return f"{type(self.error).__name__}: {text[:500]}"


_BY_STATUS = {
    **dict.fromkeys([401, 403], Kind.DENIED),
    **dict.fromkeys([404, 410], Kind.MISSING),
    **dict.fromkeys([408, 409, 429, *range(500, 600)], Kind.TRANSIENT),
}
# The clients are optional, so their exceptions go by name. AWS's error codes are here too, since
# S3 reports stale credentials and time-outs with status 400.
_BY_NAME = {
    **dict.fromkeys(["ExpiredToken", "InvalidToken", "IBMNotAuthorizedError"], Kind.DENIED),
    **dict.fromkeys(["NoCredentialsError", "CredentialRetrievalError"], Kind.DENIED),
    **dict.fromkeys(["SSOError", "TokenRetrievalError", "PermissionError"], Kind.DENIED),
    **dict.fromkeys(["NoSuchKey", "ResourceNotFoundException", "RuntimeJobNotFound"], Kind.MISSING),
    **dict.fromkeys(["RequestTimeout", "ThrottlingException", "TimeoutError"], Kind.TRANSIENT),
    **dict.fromkeys(["ConnectionError", "HTTPClientError", "IncompleteReadError"], Kind.TRANSIENT),
    **dict.fromkeys(["Timeout", "RetryError", "ChunkedEncodingError"], Kind.TRANSIENT),
    **dict.fromkeys(["ContentDecodingError", "FlexibleChecksumError"], Kind.TRANSIENT),
}
_PARSING_ERRORS = (ValueError, LookupError, TypeError, AttributeError, EOFError, zlib.error)


def attempt(request: Callable[[], _T]) -> _T | Fault:
    """Make a request once, and return its answer or its fault."""
    # A user may resume inside an `except` block, whose exception then ends every chain of causes.
    unrelated = sys.exception()
    try:
        return request()
    except Exception as error:
        return Fault(_kind(error, unrelated), error)


def with_retries(
    requests: Sequence[Callable[[], _T]], is_absent: Callable[[_T], bool]
) -> Iterator[tuple[int, _T | Fault]]:
    """Make requests that are safe to repeat, and yield each one's index and last answer.

    Those that fail are tried again together, with exponential back-off, so that one of them delays
    no other. An answer for which `is_absent` holds is asked for a few more times, in case of lag.
    """
    left, looks = list(range(len(requests))), Counter[int]()
    for pause in (*PAUSES, None):
        again = []
        for index in left:
            answer = attempt(requests[index])
            kind = answer.kind if isinstance(answer, Fault) else None
            retry = kind in (Kind.TRANSIENT, Kind.MALFORMED)
            if kind is Kind.MISSING or (not isinstance(answer, Fault) and is_absent(answer)):
                looks[index] += 1
                retry = looks[index] < _LOOKS
            if retry and pause is not None:
                again.append(index)
            else:
                yield index, answer
        if not again or pause is None:
            return
        time.sleep(pause)
        left = again


def _kind(error: Exception, unrelated: BaseException | None) -> Kind:
    """Judge an error by the first of its causes that tells, since IBM's client wraps them."""
    cause: BaseException | None = error
    while cause is not None and cause is not unrelated:
        if isinstance(cause, json.JSONDecodeError):
            return Kind.MALFORMED
        code, status = _code_and_status(cause)
        for name in (code, *(each.__name__ for each in type(cause).__mro__)):
            if name in _BY_NAME:
                return _BY_NAME[name]
        if status >= 400:
            return _BY_STATUS.get(status, Kind.OTHER)
        cause = cause.__cause__ or cause.__context__
    is_parsing = isinstance(error, _PARSING_ERRORS) and not isinstance(error, InputError)
    return Kind.MALFORMED if is_parsing else Kind.OTHER


def _code_and_status(error: BaseException) -> tuple[str, int]:
    """Return an error's AWS code and HTTP status, or "" and 0 where it has none."""
    response: Any = getattr(error, "response", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        return response.get("Error", {}).get("Code", ""), status
    return "", getattr(error if response is None else response, "status_code", None) or 0
