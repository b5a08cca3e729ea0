"""One exception for each kind of error."""

import re
from typing import Any

_CREDENTIAL = re.compile(r"eyJ[\w-]*(\.[\w-]*)*|vsk_\w+")


class VouchsafeError(Exception):
    """The base of all. code is the server's, such as "trust_denied", or empty."""

    def __init__(self, message: str, *, code: str = "", decision_id: str = "", risks: tuple[str, ...] = (), retry_after: int = 0) -> None:
        super().__init__(_CREDENTIAL.sub("[redacted]", message) + (f" (decision {decision_id})" if decision_id else ""))
        self.code = code
        self.decision_id = decision_id
        self.risks = risks
        self.retry_after = retry_after


class InvalidRequest(VouchsafeError):
    """The request is malformed, or beyond a limit."""


class Unauthenticated(VouchsafeError):
    """A credential, a token or a proof does not stand."""


class Refused(VouchsafeError):
    """The guest may not assume the role: see code and risks."""


class Forbidden(VouchsafeError):
    """The caller may not do this, or the key broker was told not to release the key."""


class NotFound(VouchsafeError):
    """There is no such thing that the caller may see."""


class Conflict(VouchsafeError):
    """The object exists, is in use, or has changed since it was read."""


class RateLimited(VouchsafeError):
    """Wait retry_after seconds."""


class Unavailable(VouchsafeError):
    """The server cannot be reached, cannot be trusted, or cannot answer now."""


class BadAnswer(VouchsafeError):
    """An answer cannot be read, or cannot be decrypted."""


class AttestationError(VouchsafeError):
    """This machine gave no evidence."""


_BY_STATUS: dict[int, type[VouchsafeError]] = {
    400: InvalidRequest, 401: Unauthenticated, 403: Forbidden, 404: NotFound, 405: InvalidRequest,
    409: Conflict, 412: Conflict, 413: InvalidRequest, 429: RateLimited,
}
_REFUSALS = ("attestation_invalid", "risk_not_accepted", "trust_denied")


def refusal(status: int, body: dict[str, Any]) -> VouchsafeError:
    """Reads an error of Vouchsafe, of its OAuth routes, or of a key broker."""
    code, risks, wait = str(body.get("code", "")), body.get("risks"), body.get("retry_after")
    kind = Refused if code in _REFUSALS or (code, status) == ("guardrail_denied", 401) else _BY_STATUS.get(status)
    if kind is None or code == "forbidden":
        kind = Forbidden if code == "forbidden" else Unavailable if status >= 500 else BadAnswer
    message = body.get("error_description") or body.get("error") or body.get("detail") or f"the answer has the status {status}"
    return kind(
        str(message), code=code, decision_id=str(body.get("decision_id", "")),
        risks=tuple(risks) if isinstance(risks, list) else (), retry_after=wait if isinstance(wait, int) else 0,
    )
