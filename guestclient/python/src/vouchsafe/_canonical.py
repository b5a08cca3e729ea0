"""Canonical JSON (RFC 8785), and the report data that ties evidence to it."""

import hashlib
import json
import math
from collections.abc import Mapping
from decimal import Decimal

from ._errors import InvalidRequest


def canonical_json(value: object) -> bytes:
    """Returns the bytes that the server and the Go client hash."""
    try:
        return _serialize(value).encode()
    except (UnicodeEncodeError, OverflowError):
        raise InvalidRequest("the value has half of a surrogate pair, or a number beyond a double") from None


def report_data(runtime_data: Mapping[str, object]) -> bytes:
    """Returns the 64 bytes for a TEE to sign: a SHA-384, padded with zeros."""
    return hashlib.sha384(canonical_json(runtime_data)).digest().ljust(64, b"\0")


def text_report_data(runtime_data: Mapping[str, object]) -> str:
    """Returns the 64 hex digits that stand in for it where an agent passes only text."""
    return hashlib.sha256(canonical_json(runtime_data)).hexdigest()


def _serialize(value: object) -> str:
    if value is None or isinstance(value, (bool, str)):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, (int, float)):
        return _serialize_number(float(value))
    if isinstance(value, (list, tuple)):
        return "[" + ",".join(_serialize(element) for element in value) + "]"
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        # RFC 8785 sorts by UTF-16 code units, and Python by code points.
        names = sorted(value, key=lambda name: str(name).encode("utf-16-be"))
        return "{" + ",".join(f"{_serialize(name)}:{_serialize(value[name])}" for name in names) + "}"
    raise InvalidRequest(f"a {type(value).__name__} like this is not JSON")


def _serialize_number(number: float) -> str:
    """Writes a double as JavaScript does."""
    if not math.isfinite(number):
        raise InvalidRequest("a number that is not finite is not JSON")
    if number == 0:
        return "0"
    if 1e-6 <= abs(number) < 1e21:
        plain = format(Decimal(repr(number)), "f")
        return plain.removesuffix(".0")
    digits, exponent = repr(number).split("e")
    return f"{digits}e{int(exponent):+d}"
