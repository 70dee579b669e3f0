"""Classifying a failed request: why it failed, whether to retry it, and after how long.

The exceptions of client libraries quote URLs, headers and keys, which may be secret, so none of their text is kept.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

_TRANSIENT_STATUSES = (408, 425, 429)
_PROXY_WANTS_CREDENTIALS = 407
# S3 reports these transient faults with the HTTP status 400.
_TRANSIENT_CODES = ("RequestTimeout", "SlowDown", "XAmzContentSHA256Mismatch")
# Client libraries share no base class for network errors, but their class names contain one of these words.
_TRANSIENT_WORDS = (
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
    """A failed request, with a message that holds no secrets."""

    def __init__(self, reason: str, *, transient: bool = False, denied: bool = False, retry_after: float = 0.0) -> None:
        """A `transient` fault is worth a retry, and `denied` means that the server refused access.

        `retry_after` is the number of seconds that the server asks the client to wait.
        """
        super().__init__(reason)
        self.transient, self.denied, self.retry_after = transient, denied, retry_after


def status_fault(status: int, headers: Mapping[str, str] | None = None) -> Fault:
    if status == _PROXY_WANTS_CREDENTIALS:
        return Fault(f"the proxy wants other credentials (HTTP status {status}). Put USER:PASSWORD@ in its URL")
    transient = status >= 500 or status in _TRANSIENT_STATUSES
    wait = _retry_after(headers or {}) if transient else 0.0
    return Fault(f"HTTP status {status}", transient=transient, denied=status in (401, 403), retry_after=wait)


def classify(error: BaseException) -> Fault:
    """Describe an exception as a new Fault, which keeps neither its traceback nor its cause."""
    if isinstance(error, Fault):
        return Fault(str(error), transient=error.transient, denied=error.denied, retry_after=error.retry_after)
    kind = type(error).__name__
    names = " ".join(base.__name__ for cause in _causes(error) for base in type(cause).__mro__)
    # Class names are tested before the status, because aiohttp gives the status 400 to a body that was cut short.
    if any(word in names for word in _TRANSIENT_WORDS):
        return Fault(kind, transient="Certificate" not in names)
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        details = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        status = details.get("HTTPStatusCode") or getattr(cause, "status", None) or getattr(cause, "code", None)
        if isinstance(status, int) and status >= 400:
            fault = status_fault(status, details.get("HTTPHeaders") or getattr(cause, "headers", None))
            fault.transient |= s3_error_code(cause) in _TRANSIENT_CODES
            return fault
    if isinstance(error, FileNotFoundError):
        return Fault("it is no longer there")
    return Fault(kind, denied=is_refusal(error) or "Credential" in kind)


def is_refusal(error: BaseException) -> bool:
    """Whether a file system was refused access. gcsfs reports the status 403 only in the text of a plain OSError."""
    return isinstance(error, PermissionError) or (type(error) is OSError and str(error).startswith("Forbidden"))


def s3_error_code(error: BaseException | None) -> str | None:
    """S3's error code, such as NoSuchBucket, if `error` is a botocore exception that carries one."""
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
    # The date is by the server's clock, which may differ from the local one.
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
