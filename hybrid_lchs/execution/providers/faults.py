"""Failed requests to a provider: what each kind of failure means, and which are tried again.

A *client* is the provider's own Python library. Only two things count as a failed request: an error
from within a client, which is always called through `call_client`, and a reply that fails one of
our explicit checks. Both are a `RequestError`. Any other exception is a bug, and is never caught
here.
"""

import json
import sys
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from hybrid_lchs.common.libraries import arose_in_this_package

_T = TypeVar("_T")

PAUSES = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
"""The seconds between the tries of a request that fails, five minutes in all."""

# A provider's index may lag, so a job or a result that is not there is asked for this many times.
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
    INVALID = auto()
    """The provider has read the request and rejected it, so it made no job."""
    OTHER = auto()
    """The request was refused for some other reason, so repeating it would not help."""


class RequestError(Exception):
    """A request to a provider failed, or its reply cannot be used. `kind` says how."""

    def __init__(self, reason: str, kind: Kind = Kind.MALFORMED) -> None:
        super().__init__(reason)
        self.kind = kind


class Fault(NamedTuple):
    """A failed request as a value: its kind, and the client's error or our own objection."""

    kind: Kind
    error: Exception

    def __str__(self) -> str:
        if isinstance(self.error, RequestError):
            return str(self.error)
        return _described(self.error)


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
    "ValidationException": Kind.INVALID,
}
# The clients read a reply without checking it, so a garbled one makes them raise one of these.
_CLIENTS_PARSING_ERRORS = (ValueError, LookupError, TypeError, AttributeError, EOFError, zlib.error)


def call_client(function: Callable[..., _T], /, *arguments: Any, **options: Any) -> _T:
    """Call one function of a provider's client, and raise what goes wrong in it as a request error.

    The clients share no base class of errors, and let those of `requests`, `urllib3`, `botocore`
    and their own parsing through. So an error is recognised by where it arose, and not by its type.
    """
    # A user may resume inside an `except` block, whose exception then ends every chain of causes.
    unrelated = sys.exception()
    try:
        return function(*arguments, **options)
    except Exception as error:
        if arose_in_this_package(error):
            raise  # We gave it wrong arguments, or it called back into a bug of ours.
        raise RequestError(_described(error), _kind(error, unrelated)) from error


def status_error(status: int, message: str) -> RequestError:
    """Return the error for a reply whose HTTP `status` reports a failure."""
    return RequestError(_on_one_line(message), _BY_STATUS.get(status, Kind.OTHER))


def attempt(request: Callable[[], _T]) -> _T | Fault:
    """Make a request once, and return its answer or its fault."""
    try:
        return request()
    except RequestError as error:
        cause = error.__cause__
        return Fault(error.kind, cause if isinstance(cause, Exception) else error)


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


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {_on_one_line(str(error))}"


def _on_one_line(message: str) -> str:
    """Return the start of a provider's message, in a form that fits into a sentence of ours."""
    return " ".join(message.split()).rstrip(".")[:500]


def _kind(error: Exception, unrelated: BaseException | None) -> Kind:
    """Classify a client's error by the first error in its chain of causes that we recognise.

    The chain is followed because IBM's client wraps the errors of the network in its own. It ends
    at the `unrelated` exception, which was already being handled when the client was called.
    """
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
    return Kind.MALFORMED if isinstance(error, _CLIENTS_PARSING_ERRORS) else Kind.OTHER


def _code_and_status(error: BaseException | None) -> tuple[str, int]:
    """Return an error's AWS code and HTTP status, or "" and 0 where it has none."""
    response: Any = getattr(error, "response", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        return response.get("Error", {}).get("Code", ""), status
    return "", getattr(error if response is None else response, "status_code", None) or 0
