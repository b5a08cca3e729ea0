"""The guest's side: attest, assume a role, and get keys."""

import base64
import json
import random
import re
import threading
import time
import urllib.parse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from ._attest import Attester, detect
from ._errors import AttestationError, BadAnswer, InvalidRequest, RateLimited, Unauthenticated, Unavailable
from ._http import Answer, Endpoint, decode
from ._jose import Key, unb64

_RESOURCE = re.compile(r"([\w-][\w.-]*/){2}[\w-][\w.-]*", re.ASCII)
_CHALLENGE_LIFE_SECONDS = 300


def _checked_path(path: str) -> str:
    """Refuses a name that would lead to another route of the broker, such as one with ".." in it."""
    if not _RESOURCE.fullmatch(path):
        raise InvalidRequest(
            "a resource is <repository>/<type>/<tag>, each of letters, digits and _ - . with no leading dot"
        )
    return path


def _lifetime(token: str) -> float:
    """Returns how many seconds a token lasts, less the one that the server's rounding may have taken."""
    try:
        payload = token.split(".")[1]
        claims = decode(unb64(payload))
        seconds: float = claims["exp"] - claims["iat"] - 1
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise BadAnswer("the role token cannot be read") from None
    return seconds


@dataclass(frozen=True)
class _Session:
    """A role token. Its times are on the guest's own clock, which is skew seconds behind the server's."""

    token: str = field(repr=False)
    needs_proof: bool
    skew: float
    renew_at: float
    expires_at: float


class Guest:
    """Keeps a role token fresh. Threads share one attestation."""

    def __init__(
        self,
        url: str,
        *,
        principal: str,
        role: str,
        attester: Attester | None = None,
        audience: str = "",
        session_name: str = "",
        duration: int = 0,
        context: Mapping[str, object] | None = None,
        ca_file: str | None = None,
        timeout: float = 30,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._ca_file = ca_file
        self._timeout = timeout
        self._sts = self._endpoint(url)
        self._request = {
            "principal_id": principal,
            "role_id": role,
            "audience": audience,
            "session_name": session_name,
            "requested_duration_seconds": duration,
            "context": dict(context or {}),
        }
        self._attester = attester or detect()
        self._clock = clock
        self._key = Key()
        self._role_requires_proof = False  # learnt from the first refusal
        self._session: _Session | None = None
        self._attesting = threading.Lock()

    def token(self) -> str:
        """Returns a role token. It attests again once 70 to 80% of the token's life has passed."""
        return self._current().token

    def headers(self, method: str, url: str) -> dict[str, str]:
        """Returns the token and any proof for one request that you are about to make."""
        return self._headers(self._current(), method, url)

    def get_key(self, broker_url: str, path: str) -> bytes:
        """Fetches <repository>/<type>/<tag> from a key broker, and decrypts it."""
        answer = self._get(self._endpoint(broker_url), "/kbs/v0/resource/" + _checked_path(path))
        return self._key.decrypt(answer.json())

    def get_secret(self, arn: str) -> bytes:
        """Fetches the secret that Vouchsafe itself stores for a resource, and decrypts it."""
        answer = self._get(self._sts, "/secrets/" + urllib.parse.quote(arn, safe=""))
        return self._key.decrypt(answer.json("jwe")["jwe"])

    def _endpoint(self, url: str) -> Endpoint:
        return Endpoint(url, ca_file=self._ca_file, timeout=self._timeout)

    def _headers(self, session: _Session, method: str, url: str) -> dict[str, str]:
        if not session.needs_proof:
            return {"Authorization": "Bearer " + session.token}
        proof = self._key.prove(method, url, session.token, self._clock() + session.skew)
        return {"Authorization": "DPoP " + session.token, "DPoP": proof}

    def _get(self, endpoint: Endpoint, path: str) -> Answer:
        """If the token is refused, it attests again, once."""
        session = self._current()
        try:
            return endpoint.call("GET", path, headers=self._headers(session, "GET", endpoint.url + path))
        except Unauthenticated:
            session = self._current(refused=session)
        return endpoint.call("GET", path, headers=self._headers(session, "GET", endpoint.url + path))

    def _current(self, refused: _Session | None = None) -> _Session:
        """Returns the session. It renews it first if that is due, or if it is the one that was refused."""
        with self._attesting:
            if self._session is refused:
                self._session = None
            old = self._session
            if old and self._clock() < old.renew_at:
                return old
            self._session = None  # so that after a refusal the old token is not used again
            self._session = self._renew(old)
            return self._session

    def _renew(self, old: _Session | None) -> _Session:
        try:
            return self._assume_role()
        except (Unavailable, RateLimited, AttestationError):
            now = self._clock()
            if not old or now >= old.expires_at:
                raise
            # During an outage, keep the old token, and try again after a quarter of its remaining life.
            return replace(old, renew_at=now + (old.expires_at - now) / 4)

    def _challenge(self) -> tuple[str, float]:
        """Returns a nonce, and how many seconds the server's clock is ahead."""
        challenge = self._sts.call("POST", "/sts/challenge").json("nonce", "expires_at")
        try:
            server_time = datetime.fromisoformat(challenge["expires_at"]).timestamp() - _CHALLENGE_LIFE_SECONDS
        except (TypeError, ValueError):
            raise BadAnswer("the challenge has no time") from None
        return challenge["nonce"], server_time - self._clock()

    def _attest(self, nonce: str) -> str:
        """Returns an attestation token that binds the nonce and the guest's key."""
        runtime_data = {"nonce": nonce, "tee-pubkey": self._key.jwk}
        tee, evidence = self._attester.attest(runtime_data)
        envelope = json.dumps({"tee": tee, "evidence": evidence, "runtime_data": runtime_data})
        return base64.b64encode(envelope.encode()).decode()

    def _assume_role(self) -> _Session:
        nonce, skew = self._challenge()
        body = dict(self._request, attestation_token=self._attest(nonce))
        requested_at = self._clock()
        route = "/sts/assume-role"
        headers = {}
        if self._role_requires_proof:
            headers["DPoP"] = self._key.prove("POST", self._sts.url + route, None, requested_at + skew)
        try:
            answer = self._sts.call("POST", route, body, headers).json("token", "token_type")
        except Unauthenticated as refusal:
            if refusal.code != "proof_required" or self._role_requires_proof:
                raise
            self._role_requires_proof = True
            return self._assume_role()
        life = _lifetime(answer["token"])
        return _Session(
            token=answer["token"],
            needs_proof=answer["token_type"] == "DPoP",
            skew=skew,
            # The jitter keeps a fleet that booted together from renewing together.
            renew_at=requested_at + life * random.uniform(0.7, 0.8),
            expires_at=requested_at + life,
        )


class Agent:
    """Leaves attesting, renewing and the key to `vouchsafe guest agent --socket PATH`."""

    def __init__(self, socket_path: str, *, timeout: float = 60) -> None:
        self._agent = Endpoint("http://agent", timeout=timeout, unix_socket=socket_path)

    def token(self) -> str:
        """Returns the role token."""
        return self._agent.call("GET", "/token").body.decode()

    def headers(self, method: str, url: str) -> dict[str, str]:
        """Returns the token and any proof for one request that you are about to make."""
        query = urllib.parse.urlencode({"method": method, "url": url})
        return self._agent.call("GET", "/headers?" + query).json("Authorization")

    def get_key(self, path: str) -> bytes:
        """Fetches <repository>/<type>/<tag>, decrypted, from the broker in the agent's --kbs."""
        return self._agent.call("GET", "/resource/" + _checked_path(path)).body
