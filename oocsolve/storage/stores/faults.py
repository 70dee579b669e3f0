"""Why a request failed, whether it is worth making again, and when.

The exceptions of client libraries repeat URLs, headers and keys, so none of their text is kept.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

_PASSING_STATUSES = (408, 425, 429)
_PROXY_WANTS_CREDENTIALS = 407
# S3 gives these passing faults the status 400.
_PASSING_CODES = ("RequestTimeout", "SlowDown", "XAmzContentSHA256Mismatch")
# Client libraries share no base class, but they agree on these words for a fault of the network.
_PASSING_WORDS = (
    "Connect",
    "Timeout",
    "Payload",
    "IncompleteRead",
    "Disconnected",
    "HTTPClientError",
    "ResponseStreaming",
    "ResponseParser",
)


class Fault(Exception):
    """A failed request, in words that are safe to show."""

    def __init__(self, reason: str, *, passing: bool = False, denied: bool = False, retry_after: float = 0.0) -> None:
        """`retry_after` is how many seconds the server asks to be left alone."""
        super().__init__(reason)
        self.passing, self.denied, self.retry_after = passing, denied, retry_after


def status_fault(status: int, headers: Mapping[str, str] | None = None) -> Fault:
    if status == _PROXY_WANTS_CREDENTIALS:
        return Fault(f"the proxy wants other credentials (HTTP status {status}). Put USER:PASSWORD@ in its URL")
    passing = status >= 500 or status in _PASSING_STATUSES
    wait = _retry_after(headers or {}) if passing else 0.0
    return Fault(f"HTTP status {status}", passing=passing, denied=status in (401, 403), retry_after=wait)


def classify(error: BaseException) -> Fault:
    """A new fault, which keeps no traceback and no cause."""
    if isinstance(error, Fault):
        return Fault(str(error), passing=error.passing, denied=error.denied, retry_after=error.retry_after)
    kind = type(error).__name__
    names = " ".join(base.__name__ for cause in _causes(error) for base in type(cause).__mro__)
    # Before looking for a status: aiohttp's parser labels a body that was cut short with 400.
    if any(word in names for word in _PASSING_WORDS):
        return Fault(kind, passing="Certificate" not in names)
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        details = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        status = details.get("HTTPStatusCode") or getattr(cause, "status", None) or getattr(cause, "code", None)
        if isinstance(status, int) and status >= 400:
            fault = status_fault(status, details.get("HTTPHeaders") or getattr(cause, "headers", None))
            fault.passing |= s3_error_code(cause) in _PASSING_CODES
            return fault
    if isinstance(error, FileNotFoundError):
        return Fault("it is no longer there")
    return Fault(kind, denied=isinstance(error, PermissionError) or "Credential" in kind)


def s3_error_code(error: BaseException | None) -> str | None:
    """The name that S3 gave to a fault, if this is botocore's exception for it."""
    response = getattr(error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that Retry-After asks for, as a number or as a date. 0 if it is absent or malformed."""
    fields = {name.lower(): value.strip() for name, value in headers.items()}
    text = fields.get("retry-after", "")
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text):
        return float(text)
    if (until := _timestamp(text)) is None:
        return 0.0
    # The date is by the server's clock, which may differ from this machine's.
    return max(0.0, until - (_timestamp(fields.get("date", "")) or time.time()))


def _timestamp(text: str) -> float | None:
    try:
        date = parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
