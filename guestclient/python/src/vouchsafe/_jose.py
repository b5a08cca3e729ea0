"""The guest's key, which never leaves the process: it decrypts what a broker releases, and signs proofs."""

import base64
import hashlib
import secrets
import struct
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, keywrap
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.concatkdf import ConcatKDFHash

from ._canonical import canonical_json
from ._errors import BadAnswer
from ._http import decode

_WRAP = "ECDH-ES+A256KW"


def b64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unb64(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


class Key:
    def __init__(self) -> None:
        self._private = ec.generate_private_key(ec.SECP256R1())
        point = self._private.public_key().public_numbers()
        x, y = (b64(coordinate.to_bytes(32, "big")) for coordinate in (point.x, point.y))
        self.jwk = {"kty": "EC", "crv": "P-256", "alg": _WRAP, "x": x, "y": y}

    def prove(self, method: str, url: str, token: str | None, now: float) -> str:
        """Returns a DPoP proof (RFC 9449) for one request."""
        claims: dict[str, object] = {"jti": secrets.token_urlsafe(18), "htm": method, "htu": url.split("?")[0], "iat": int(now)}
        if token:
            claims["ath"] = b64(hashlib.sha256(token.encode()).digest())
        header = {"typ": "dpop+jwt", "alg": "ES256", "jwk": {name: value for name, value in self.jwk.items() if name != "alg"}}
        signed = f"{b64(canonical_json(header))}.{b64(canonical_json(claims))}"
        r, s = utils.decode_dss_signature(self._private.sign(signed.encode(), ec.ECDSA(hashes.SHA256())))
        return f"{signed}.{b64(r.to_bytes(32, 'big') + s.to_bytes(32, 'big'))}"

    def decrypt(self, jwe: dict[str, Any]) -> bytes:
        """Opens the flattened JWE that a KBS answers with."""
        try:
            header = decode(unb64(jwe["protected"]))
            if (header["alg"], header["enc"], header["epk"]["crv"]) != (_WRAP, "A256GCM", "P-256") or "zip" in header or "crit" in header:
                raise BadAnswer(f"the JWE must use {_WRAP} on P-256 and A256GCM, without zip or crit")
            x, y = (int.from_bytes(unb64(header["epk"][name]), "big") for name in "xy")
            shared = self._private.exchange(ec.ECDH(), ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1()).public_key())
            parties = (_WRAP.encode(), unb64(header.get("apu", "")), unb64(header.get("apv", "")))
            about = b"".join(struct.pack(">I", len(part)) + part for part in parties) + struct.pack(">I", 256)
            key = keywrap.aes_key_unwrap(ConcatKDFHash(hashes.SHA256(), 32, about).derive(shared), unb64(jwe["encrypted_key"]))
            return AESGCM(key).decrypt(unb64(jwe["iv"]), unb64(jwe["ciphertext"]) + unb64(jwe["tag"]), jwe["protected"].encode())
        except (KeyError, TypeError, ValueError, InvalidTag, keywrap.InvalidUnwrap):
            raise BadAnswer("the answer is no JWE, is damaged, or is encrypted to another key") from None
