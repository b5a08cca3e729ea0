"""The guest's key, which never leaves the process. It decrypts what a broker releases, and signs proofs."""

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

_KEY_ALGORITHM = "ECDH-ES+A256KW"
_WRAPPING_KEY_BYTES = 32
_P256_INTEGER_BYTES = 32


def b64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unb64(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def _integer_bytes(number: int) -> bytes:
    return number.to_bytes(_P256_INTEGER_BYTES, "big")


def _check_algorithms(header: dict[str, Any]) -> None:
    """Accepts one set of algorithms, so that whoever answers can choose neither a weaker one nor compression."""
    algorithms = (header["alg"], header["enc"], header["epk"]["crv"])
    if algorithms != (_KEY_ALGORITHM, "A256GCM", "P-256") or "zip" in header or "crit" in header:
        raise BadAnswer(f"the JWE must use {_KEY_ALGORITHM} on P-256 and A256GCM, without zip or crit")


def _public_key(jwk: dict[str, Any]) -> ec.EllipticCurvePublicKey:
    """Raises ValueError for a point that is not on the curve."""
    x = int.from_bytes(unb64(jwk["x"]), "big")
    y = int.from_bytes(unb64(jwk["y"]), "big")
    return ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1()).public_key()


def _kdf_other_info(header: dict[str, Any]) -> bytes:
    """Returns the context for deriving the wrapping key (RFC 7518, section 4.6.2)."""
    fields = (_KEY_ALGORITHM.encode(), unb64(header.get("apu", "")), unb64(header.get("apv", "")))
    with_lengths = b"".join(struct.pack(">I", len(field)) + field for field in fields)
    return with_lengths + struct.pack(">I", 8 * _WRAPPING_KEY_BYTES)


class Key:
    """A new P-256 key. jwk is its public half."""

    def __init__(self) -> None:
        self._private = ec.generate_private_key(ec.SECP256R1())
        point = self._private.public_key().public_numbers()
        self.jwk = {
            "kty": "EC",
            "crv": "P-256",
            "alg": _KEY_ALGORITHM,
            "x": b64(_integer_bytes(point.x)),
            "y": b64(_integer_bytes(point.y)),
        }

    def prove(self, method: str, url: str, token: str | None, now: float) -> str:
        """Returns a DPoP proof (RFC 9449) for one request."""
        claims: dict[str, object] = {
            "jti": secrets.token_urlsafe(18),
            "htm": method,
            "htu": url.split("?")[0],
            "iat": int(now),
        }
        if token:
            claims["ath"] = b64(hashlib.sha256(token.encode()).digest())
        # The key's own "alg" is for encryption.
        signing_jwk = {name: value for name, value in self.jwk.items() if name != "alg"}
        header = {"typ": "dpop+jwt", "alg": "ES256", "jwk": signing_jwk}
        signing_input = f"{b64(canonical_json(header))}.{b64(canonical_json(claims))}"
        der_signature = self._private.sign(signing_input.encode(), ec.ECDSA(hashes.SHA256()))
        r, s = utils.decode_dss_signature(der_signature)
        return f"{signing_input}.{b64(_integer_bytes(r) + _integer_bytes(s))}"

    def decrypt(self, jwe: dict[str, Any]) -> bytes:
        """Opens the flattened JWE that a KBS answers with."""
        try:
            header = decode(unb64(jwe["protected"]))
            _check_algorithms(header)
            content_key = keywrap.aes_key_unwrap(self._wrapping_key(header), unb64(jwe["encrypted_key"]))
            sealed = unb64(jwe["ciphertext"]) + unb64(jwe["tag"])
            return AESGCM(content_key).decrypt(unb64(jwe["iv"]), sealed, jwe["protected"].encode())
        except (KeyError, TypeError, ValueError, InvalidTag, keywrap.InvalidUnwrap):
            raise BadAnswer("the answer is no JWE, is damaged, or is encrypted to another key") from None

    def _wrapping_key(self, header: dict[str, Any]) -> bytes:
        shared_secret = self._private.exchange(ec.ECDH(), _public_key(header["epk"]))
        return ConcatKDFHash(hashes.SHA256(), _WRAPPING_KEY_BYTES, _kdf_other_info(header)).derive(shared_secret)
