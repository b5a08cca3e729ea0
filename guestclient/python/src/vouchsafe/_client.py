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
        allowed=given["allowed"],
        decision_id=given.get("decision_id", ""),
        reason=given.get("reason", ""),
        code=given.get("code", ""),
        tee_pubkey=given.get("tee_pubkey"),
        explanation=given.get("explanation"),
    )


@dataclass(frozen=True)
class Token:
    """Shows its value only when you ask for access_token."""

    access_token: str = field(repr=False)
    expires_in: int
    jti: str


def _token(answer: Answer) -> Token:
    given = answer.json("access_token", "expires_in", "jti")
    return Token(access_token=given["access_token"], expires_in=given["expires_in"], jti=given["jti"])


def _token_text(token: str | Token) -> str:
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
        self,
        url: str,
        *,
        api_key: str | None = None,
        token: str | Token | None = None,
        ca_file: str | None = None,
        timeout: float = 30,
    ) -> None:
        self._endpoint = Endpoint(url, ca_file=ca_file, timeout=timeout)
        self._api_key = (api_key or "").strip()
        self._bearer = _token_text(token or "")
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
        self,
        token: str | Token | None,
        action: str,
        resource: str,
        *,
        principal: str = "",
        context: Mapping[str, object] | None = None,
        audience: str = "",
        explain: bool = False,
        **more: str,
    ) -> Decision:
        """Asks about a token, or with None about a principal.

        more takes attestation_token, proof, proof_method and proof_url.
        """
        body = _evaluate_request(token, principal, context, audience, explain, more)
        body.update(action=action, resource=resource)
        return _decision(self._call("POST", "/authz/evaluate", body).json())

    def evaluate_batch(
        self,
        token: str | Token | None,
        requests: Iterable[tuple[str, str]],
        *,
        principal: str = "",
        context: Mapping[str, object] | None = None,
        audience: str = "",
        explain: bool = False,
        **more: str,
    ) -> list[Decision]:
        """Asks about pairs of an action and a resource, and answers in their order."""
        accesses = [{"action": action, "resource": resource} for action, resource in requests]
        body = _evaluate_request(token, principal, context, audience, explain, more)
        body["requests"] = accesses
        results = self._call("POST", "/authz/evaluate-batch", body).json("results")["results"]
        if not isinstance(results, list) or len(results) != len(accesses):
            raise BadAnswer("the answer does not have one decision for each request")
        return [_decision(result) for result in results]

    def login(self, username: str, password: str, totp: str = "") -> Token:
        """Signs a person in. The client's later calls are theirs."""
        body = {"username": username, "password": password, "totp": totp}
        token = _token(self._endpoint.call("POST", "/auth/login", body))
        self._api_key = ""
        self._bearer = token.access_token
        return token

    def mint(self, audience: str = "iam", scopes: Sequence[str] = ("iam",), ttl_seconds: int = 0) -> Token:
        """Exchanges the client's API key for a token."""
        scope_list = [scopes] if isinstance(scopes, str) else list(scopes)
        body = {"aud": audience, "scopes": scope_list, "ttl_seconds": ttl_seconds}
        return _token(self._endpoint.call("POST", "/token", body, _with_bearer(self._api_key)))

    def validate(self, token: str | Token) -> dict[str, Any]:
        """Returns a token's claims. Raises Unauthenticated if it is not valid, or is not the caller's to see."""
        claims = self._post_token_form("/oauth/introspect", token).json("active")
        if claims["active"] is not True:
            raise Unauthenticated("the token does not stand, or is not yours to see", code="invalid_token")
        return claims

    def renew(self, token: str | Token | None = None) -> Token:
        """Revokes a token, by default the client's own, and returns a new one like it."""
        old = _token_text(token) if token is not None else self._own_token()
        new = _token(self._endpoint.call("POST", "/auth/renew", headers=_with_bearer(old)))
        if old == self._bearer:
            self._bearer = new.access_token
        return new

    def revoke(self, token: str | Token) -> None:
        """Revokes a token."""
        self._post_token_form("/oauth/revoke", token)

    def _post_token_form(self, path: str, token: str | Token) -> Answer:
        """Sends a token to an OAuth route. A client with no credential authenticates with that token itself."""
        form = urllib.parse.urlencode({"token": _token_text(token)}).encode()
        if self._api_key or self._bearer:
            return self._call("POST", path, form, _FORM)
        return self._endpoint.call("POST", path, form, _with_bearer(_token_text(token), _FORM))

    def _own_token(self, refused: str = "") -> str:
        """With an API key, it mints a new one if there is none, it was refused, or half of its life has passed."""
        with self._minting:
            stale = self._bearer == refused or time.monotonic() >= self._renew_at
            if self._api_key and stale:
                token = self.mint()
                self._bearer = token.access_token
                self._renew_at = time.monotonic() + token.expires_in / 2
            return self._bearer

    def _call(self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None) -> Answer:
        """Calls with the client's own token. If that is refused and there is an API key, it tries a new one, once."""
        bearer = self._own_token()
        try:
            return self._endpoint.call(method, path, body, _with_bearer(bearer, headers))
        except Unauthenticated as refusal:
            if not self._api_key or refusal.code != "unauthenticated":
                raise
        bearer = self._own_token(refused=bearer)
        return self._endpoint.call(method, path, body, _with_bearer(bearer, headers))


def _with_bearer(credential: str, headers: Mapping[str, str] | None = None) -> dict[str, str]:
    """Returns the headers, with Authorization unless the credential is empty."""
    combined = dict(headers or {})
    if credential:
        combined["Authorization"] = "Bearer " + credential
    return combined


def _evaluate_request(
    token: str | Token | None,
    principal: str,
    context: Mapping[str, object] | None,
    audience: str,
    explain: bool,
    more: Mapping[str, str],
) -> dict[str, object]:
    # The server ignores unknown fields, so a misspelt proof would otherwise go unnoticed.
    unknown = set(more) - {"attestation_token", "proof", "proof_method", "proof_url"}
    if unknown:
        raise InvalidRequest(f"unknown argument {min(unknown)!r}")
    return {
        "token": _token_text(token or ""),
        "principal_id": principal,
        "context": dict(context or {}),
        "audience": audience,
        "explain": explain,
        **more,
    }


class Objects:
    """One kind of object. Each is a dict with the API's own fields, and a resource's id is its ARN."""

    def __init__(self, client: Client, kind: str) -> None:
        self._client = client
        self._path = f"/{kind}s"
        self._field = kind.replace("-", "_")

    def create(self, fields: Mapping[str, object]) -> Saved:
        """Adds one."""
        answer = self._client._call("POST", self._path, dict(fields))
        given = answer.json(self._field)
        return Saved(
            object=given[self._field],
            etag=answer.etag,
            warnings=tuple(given.get("warnings", ())),
            secret=given.get("secret", ""),
        )

    def get(self, id: str) -> Saved:
        """Reads one."""
        return _saved(self._call_object("GET", id, None, ""))

    def update(self, id: str, changes: Mapping[str, object], *, etag: str = "") -> Saved:
        """Changes the fields that are given; None removes one.

        With an etag, raises Conflict if someone else has changed the object since.
        """
        return _saved(self._call_object("PATCH", id, dict(changes), etag))

    def replace(self, id: str, fields: Mapping[str, object], *, etag: str = "") -> Saved:
        """Puts another in its place."""
        return _saved(self._call_object("PUT", id, dict(fields), etag))

    def delete(self, id: str, *, etag: str = "") -> None:
        """Removes one that nothing uses."""
        self._call_object("DELETE", id, None, etag)

    def list(self, **filters: str | int | bool) -> Iterator[dict[str, Any]]:
        """Yields all that match, such as account_id="acme", a page at a time."""
        query = {name: str(value).lower() if isinstance(value, bool) else value for name, value in filters.items()}
        list_field = self._field + "s"
        while True:
            answer = self._client._call("GET", f"{self._path}?{urllib.parse.urlencode(query)}")
            page = answer.json(list_field, "next_page_token")
            yield from page[list_field]
            if not page["next_page_token"]:
                return
            query["page_token"] = page["next_page_token"]

    def _call_object(self, method: str, id: str, body: object, etag: str) -> Answer:
        if not id:
            raise InvalidRequest("the id is empty")
        path = self._path + "/" + urllib.parse.quote(id, safe="")
        headers = {"If-Match": etag} if etag else None
        return self._client._call(method, path, body, headers)


def _saved(answer: Answer) -> Saved:
    given = answer.json("id")
    warnings = tuple(given.pop("warnings", ()))
    return Saved(given, answer.etag, warnings)
