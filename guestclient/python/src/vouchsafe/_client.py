"""For services and scripts: decisions, tokens and objects."""

import threading
import time
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ._errors import BadAnswer, InvalidRequest, Unauthenticated
from ._http import Answer, Endpoint

_FORM = {"Content-Type": "application/x-www-form-urlencoded"}


@dataclass(frozen=True)
class Decision:
    """Is true only if it allows."""

    allowed: bool
    decision_id: str
    reason: str
    code: str = ""
    tee_pubkey: dict[str, Any] | None = None
    explanation: dict[str, Any] | None = None

    def __bool__(self) -> bool:
        return self.allowed


def _decision(given: object) -> Decision:
    if not isinstance(given, dict) or not isinstance(given.get("allowed"), bool):
        raise BadAnswer("the answer is no decision")
    return Decision(
        given["allowed"], given.get("decision_id", ""), given.get("reason", ""), given.get("code", ""),
        given.get("tee_pubkey"), given.get("explanation"),
    )


@dataclass(frozen=True)
class Token:
    """Shows its value only when you ask for access_token."""

    access_token: str = field(repr=False)
    expires_in: int
    jti: str


def _token(answer: Answer) -> Token:
    given = answer.json("access_token", "expires_in", "jti")
    return Token(given["access_token"], given["expires_in"], given["jti"])


def _text(token: str | Token) -> str:
    return token.access_token if isinstance(token, Token) else token.strip()


@dataclass(frozen=True)
class Saved:
    """An object, with the version to pass to update or delete. secret is that of an API key, once."""

    object: dict[str, Any]
    etag: str
    warnings: tuple[str, ...] = ()
    secret: str = field(default="", repr=False)


class Client:
    """Calls with an API key, with a token, or as nobody until login. It may be used from several threads."""

    def __init__(
        self, url: str, *, api_key: str | None = None, token: str | Token | None = None, ca_file: str | None = None, timeout: float = 30,
    ) -> None:
        self._endpoint = Endpoint(url, ca_file=ca_file, timeout=timeout)
        self._api_key = (api_key or "").strip()
        self._bearer = _text(token or "")
        self._renew_at = 0.0
        self._minting = threading.Lock()
        self.accounts = Objects(self, "account")
        self.principals = Objects(self, "principal")
        self.roles = Objects(self, "role")
        self.resources = Objects(self, "resource")
        self.reference_sets = Objects(self, "reference-set")
        self.revocations = Objects(self, "revocation")
        self.bindings = Objects(self, "binding")
        self.api_keys = Objects(self, "api-key")

    def evaluate(
        self, token: str | Token | None, action: str, resource: str, *, principal: str = "", context: Mapping[str, object] | None = None,
        audience: str = "", explain: bool = False, **more: str,
    ) -> Decision:
        """Asks about a token, or with None about a principal. more takes attestation_token, proof, proof_method and proof_url."""
        body = _question(token, principal, context, audience, explain, more)
        body.update(action=action, resource=resource)
        return _decision(self._call("POST", "/authz/evaluate", body).json())

    def evaluate_batch(
        self, token: str | Token | None, requests: Iterable[tuple[str, str]], *, principal: str = "",
        context: Mapping[str, object] | None = None, audience: str = "", explain: bool = False, **more: str,
    ) -> list[Decision]:
        """Asks about pairs of an action and a resource, and answers in their order."""
        accesses = [{"action": action, "resource": resource} for action, resource in requests]
        body = _question(token, principal, context, audience, explain, more)
        body["requests"] = accesses
        results = self._call("POST", "/authz/evaluate-batch", body).json("results")["results"]
        if not isinstance(results, list) or len(results) != len(accesses):
            raise BadAnswer("the answer does not have one decision for each request")
        return [_decision(result) for result in results]

    def login(self, username: str, password: str, totp: str = "") -> Token:
        """Signs a person in. The client's later calls are theirs."""
        token = _token(self._endpoint.call("POST", "/auth/login", {"username": username, "password": password, "totp": totp}))
        self._api_key, self._bearer = "", token.access_token
        return token

    def mint(self, audience: str = "iam", scopes: Sequence[str] = ("iam",), ttl_seconds: int = 0) -> Token:
        """Exchanges the client's API key for a token."""
        body = {"aud": audience, "scopes": [scopes] if isinstance(scopes, str) else list(scopes), "ttl_seconds": ttl_seconds}
        return _token(self._endpoint.call("POST", "/token", body, _bearing(self._api_key)))

    def validate(self, token: str | Token) -> dict[str, Any]:
        """Returns what a token says. Raises Unauthenticated if it does not stand now, or is not the caller's to see."""
        about = self._about("/oauth/introspect", token).json("active")
        if about["active"] is not True:
            raise Unauthenticated("the token does not stand, or is not yours to see", code="invalid_token")
        return about

    def renew(self, token: str | Token | None = None) -> Token:
        """Ends a token, by default the client's own, and returns a new one like it."""
        old = _text(token) if token is not None else self._own()
        new = _token(self._endpoint.call("POST", "/auth/renew", headers=_bearing(old)))
        if old == self._bearer:
            self._bearer = new.access_token
        return new

    def revoke(self, token: str | Token) -> None:
        """Ends a token."""
        self._about("/oauth/revoke", token)

    def _about(self, path: str, token: str | Token) -> Answer:
        form = urllib.parse.urlencode({"token": _text(token)}).encode()
        if self._api_key or self._bearer:
            return self._call("POST", path, form, _FORM)
        return self._endpoint.call("POST", path, form, {**_FORM, **_bearing(_text(token))})

    def _own(self, refused: str = "") -> str:
        with self._minting:
            if self._api_key and (self._bearer == refused or time.monotonic() >= self._renew_at):
                token = self.mint()
                self._bearer, self._renew_at = token.access_token, time.monotonic() + token.expires_in / 2
            return self._bearer

    def _call(self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None) -> Answer:
        bearer = self._own()
        try:
            return self._endpoint.call(method, path, body, {**(headers or {}), **_bearing(bearer)})
        except Unauthenticated as refusal:
            if not self._api_key or refusal.code != "unauthenticated":
                raise
        return self._endpoint.call(method, path, body, {**(headers or {}), **_bearing(self._own(refused=bearer))})


def _bearing(credential: str) -> dict[str, str]:
    return {"Authorization": "Bearer " + credential} if credential else {}


def _question(
    token: str | Token | None, principal: str, context: Mapping[str, object] | None, audience: str, explain: bool, more: Mapping[str, str],
) -> dict[str, object]:
    if unknown := set(more) - {"attestation_token", "proof", "proof_method", "proof_url"}:
        raise InvalidRequest(f"unknown argument {min(unknown)!r}")
    subject = {"token": _text(token or ""), "principal_id": principal}
    return {**subject, "context": dict(context or {}), "audience": audience, "explain": explain, **more}


class Objects:
    """One kind of object. Each is a dict with the API's own fields, and a resource's id is its ARN."""

    def __init__(self, client: Client, kind: str) -> None:
        self._client = client
        self._path = f"/{kind}s"
        self._member = kind.replace("-", "_")

    def create(self, fields: Mapping[str, object]) -> Saved:
        """Adds one."""
        answer = self._client._call("POST", self._path, dict(fields))
        given = answer.json(self._member)
        return Saved(given[self._member], answer.etag, tuple(given.get("warnings", ())), given.get("secret", ""))

    def get(self, id: str) -> Saved:
        """Reads one."""
        return _saved(self._one("GET", id, None, ""))

    def update(self, id: str, changes: Mapping[str, object], *, etag: str = "") -> Saved:
        """Changes the fields that are given; None removes one. With an etag, raises Conflict if someone else was first."""
        return _saved(self._one("PATCH", id, dict(changes), etag))

    def replace(self, id: str, fields: Mapping[str, object], *, etag: str = "") -> Saved:
        """Puts another in its place."""
        return _saved(self._one("PUT", id, dict(fields), etag))

    def delete(self, id: str, *, etag: str = "") -> None:
        """Removes one that nothing uses."""
        self._one("DELETE", id, None, etag)

    def list(self, **filters: str | int | bool) -> Iterator[dict[str, Any]]:
        """Yields all that match, such as account_id="acme", a page at a time."""
        query = {name: str(value).lower() if isinstance(value, bool) else value for name, value in filters.items()}
        while True:
            page = self._client._call("GET", f"{self._path}?{urllib.parse.urlencode(query)}").json(self._member + "s", "next_page_token")
            yield from page[self._member + "s"]
            if not page["next_page_token"]:
                return
            query["page_token"] = page["next_page_token"]

    def _one(self, method: str, id: str, body: object, etag: str) -> Answer:
        if not id:
            raise InvalidRequest("the id is empty")
        return self._client._call(method, f"{self._path}/{urllib.parse.quote(id, safe='')}", body, {"If-Match": etag} if etag else None)


def _saved(answer: Answer) -> Saved:
    given = answer.json("id")
    warnings = tuple(given.pop("warnings", ()))
    return Saved(given, answer.etag, warnings)
