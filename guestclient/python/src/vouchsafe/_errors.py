"""One exception for each kind of error."""

import re
from typing import Any

# A JWT or an API key, which no message may show.
_CREDENTIAL = re.compile(r"eyJ[\w-]*(\.[\w-]*)*|vsk_\w+")


class VouchsafeError(Exception):
    """The base of all. code is the server's, such as "trust_denied", or empty."""

    def __init__(
        self,
        message: str,
        *,
        code: str = "",
        decision_id: str = "",
        risks: tuple[str, ...] = (),
        retry_after: int = 0,
    ) -> None:
        text = _CREDENTIAL.sub("[redacted]", message)
        if decision_id:
            text += f" (decision {decision_id})"
        super().__init__(text)
        self.code = code
        self.decision_id = decision_id
        self.risks = risks
        self.retry_after = retry_after


class InvalidRequest(VouchsafeError):
    """The request is malformed, or beyond a limit."""


class Unauthenticated(VouchsafeError):
    """A credential, a token or a proof is not valid."""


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
    400: InvalidRequest,
    401: Unauthenticated,
    403: Forbidden,
    404: NotFound,
    405: InvalidRequest,
    409: Conflict,
    412: Conflict,
    413: InvalidRequest,
    429: RateLimited,
}
_ASSUME_ROLE_REFUSALS = ("attestation_invalid", "risk_not_accepted", "trust_denied")


def _error_class(status: int, code: str) -> type[VouchsafeError]:
    if code == "forbidden":
        return Forbidden
    if code in _ASSUME_ROLE_REFUSALS:
        return Refused
    if code == "guardrail_denied" and status == 401:
        return Refused
    if status in _BY_STATUS:
        return _BY_STATUS[status]
    return Unavailable if status >= 500 else BadAnswer


def refusal(status: int, body: dict[str, Any]) -> VouchsafeError:
    """Reads an error of Vouchsafe, of its OAuth routes, or of a key broker."""
    code = str(body.get("code", ""))
    message = body.get("error_description") or body.get("error") or body.get("detail")
    risks = body.get("risks")
    retry_after = body.get("retry_after")
    error_class = _error_class(status, code)
    return error_class(
        str(message or f"the answer has the status {status}"),
        code=code,
        decision_id=str(body.get("decision_id", "")),
        risks=tuple(risks) if isinstance(risks, list) else (),
        retry_after=retry_after if isinstance(retry_after, int) else 0,
    )
