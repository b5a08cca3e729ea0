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
_CHALLENGE_LIFE = 300


def _checked(path: str) -> str:
    if not _RESOURCE.fullmatch(path):
        raise InvalidRequest("a resource is <repository>/<type>/<tag>, each of letters, digits and _ - . with no leading dot")
    return path


@dataclass(frozen=True)
class _Session:
    """Its times are on the guest's own clock, which is skew behind the server's."""

    token: str = field(repr=False)
    needs_proof: bool
    skew: float
    renew_at: float
    expires_at: float


class Guest:
    """Keeps a role token fresh. Threads share one attestation."""

    def __init__(
        self, url: str, *, principal: str, role: str, attester: Attester | None = None, audience: str = "", session_name: str = "",
        duration: int = 0, context: Mapping[str, object] | None = None, ca_file: str | None = None, timeout: float = 30,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._endpoint: Callable[[str], Endpoint] = lambda address: Endpoint(address, ca_file=ca_file, timeout=timeout)
        self._sts = self._endpoint(url)
        self._request = {
            "principal_id": principal, "role_id": role, "audience": audience, "session_name": session_name,
            "requested_duration_seconds": duration, "context": dict(context or {}),
        }
        self._attester = attester or detect()
        self._clock = clock
        self._key = Key()
        self._proves = False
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
        return self._key.decrypt(self._get(self._endpoint(broker_url), "/kbs/v0/resource/" + _checked(path)).json())

    def get_secret(self, arn: str) -> bytes:
        """Fetches the secret that Vouchsafe itself holds for a resource, and decrypts it."""
        return self._key.decrypt(self._get(self._sts, "/secrets/" + urllib.parse.quote(arn, safe="")).json("jwe")["jwe"])

    def _headers(self, session: _Session, method: str, url: str) -> dict[str, str]:
        if not session.needs_proof:
            return {"Authorization": "Bearer " + session.token}
        return {"Authorization": "DPoP " + session.token, "DPoP": self._key.prove(method, url, session.token, self._clock() + session.skew)}

    def _get(self, endpoint: Endpoint, path: str) -> Answer:
        session = self._current()
        try:
            return endpoint.call("GET", path, headers=self._headers(session, "GET", endpoint.url + path))
        except Unauthenticated:
            session = self._current(refused=session)
        return endpoint.call("GET", path, headers=self._headers(session, "GET", endpoint.url + path))

    def _current(self, refused: _Session | None = None) -> _Session:
        with self._attesting:
            old, self._session = self._session if self._session is not refused else None, None
            try:
                self._session = old if old and self._clock() < old.renew_at else self._assume()
            except (Unavailable, RateLimited, AttestationError):
                now = self._clock()
                if not old or now >= old.expires_at:
                    raise
                self._session = replace(old, renew_at=now + (old.expires_at - now) / 4)
            return self._session

    def _assume(self) -> _Session:
        challenge = self._sts.call("POST", "/sts/challenge").json("nonce", "expires_at")
        try:
            skew = datetime.fromisoformat(challenge["expires_at"]).timestamp() - _CHALLENGE_LIFE - self._clock()
        except (TypeError, ValueError):
            raise BadAnswer("the challenge has no time") from None
        runtime_data = {"nonce": challenge["nonce"], "tee-pubkey": self._key.jwk}
        tee, evidence = self._attester.attest(runtime_data)
        attestation = base64.b64encode(json.dumps({"tee": tee, "evidence": evidence, "runtime_data": runtime_data}).encode()).decode()
        asked, route = self._clock(), "/sts/assume-role"
        proof = {"DPoP": self._key.prove("POST", self._sts.url + route, None, asked + skew)} if self._proves else {}
        body = dict(self._request, attestation_token=attestation)
        try:
            answer = self._sts.call("POST", route, body, proof).json("token", "token_type")
        except Unauthenticated as refusal:
            if refusal.code != "proof_required" or self._proves:
                raise
            self._proves = True
            return self._assume()
        try:
            claims = decode(unb64(answer["token"].split(".")[1]))
            life = claims["exp"] - claims["iat"] - 1  # the server rounds
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise BadAnswer("the role token cannot be read") from None
        # The jitter keeps a fleet that booted together from renewing together.
        return _Session(answer["token"], answer["token_type"] == "DPoP", skew, asked + life * random.uniform(0.7, 0.8), asked + life)


class Agent:
    """Leaves attesting, renewing and the key to `vouchsafe guest agent --socket PATH`."""

    def __init__(self, socket_path: str, *, timeout: float = 60) -> None:
        self._agent = Endpoint("http://agent", timeout=timeout, unix_socket=socket_path)

    def token(self) -> str:
        """Returns the role token."""
        return self._agent.call("GET", "/token").body.decode()

    def headers(self, method: str, url: str) -> dict[str, str]:
        """Returns the token and any proof for one request that you are about to make."""
        return self._agent.call("GET", "/headers?" + urllib.parse.urlencode({"method": method, "url": url})).json("Authorization")

    def get_key(self, path: str) -> bytes:
        """Fetches <repository>/<type>/<tag>, decrypted, from the broker in the agent's --kbs."""
        return self._agent.call("GET", "/resource/" + _checked(path)).body
