"""A client of Vouchsafe, the security token service for confidential computing.

Guest and Agent are for workloads inside a TEE, and Client is for services and scripts.
Every call verifies TLS and has a time limit. No message or repr shows a token.
"""

from ._attest import Attester, ConfigFS, GuestComponents
from ._canonical import canonical_json, report_data, text_report_data
from ._client import Client, Decision, Objects, Saved, Token
from ._errors import (
    AttestationError,
    BadAnswer,
    Conflict,
    Forbidden,
    InvalidRequest,
    NotFound,
    RateLimited,
    Refused,
    Unauthenticated,
    Unavailable,
    VouchsafeError,
)
from ._guest import Agent, Guest

__all__ = [
    "Agent",
    "AttestationError",
    "Attester",
    "BadAnswer",
    "Client",
    "ConfigFS",
    "Conflict",
    "Decision",
    "Forbidden",
    "Guest",
    "GuestComponents",
    "InvalidRequest",
    "NotFound",
    "Objects",
    "RateLimited",
    "Refused",
    "Saved",
    "Token",
    "Unauthenticated",
    "Unavailable",
    "VouchsafeError",
    "canonical_json",
    "report_data",
    "text_report_data",
]
