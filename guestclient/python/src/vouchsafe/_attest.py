"""Where a guest gets its evidence."""

import base64
import secrets
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from ._canonical import report_data, text_report_data
from ._errors import AttestationError, VouchsafeError
from ._http import Endpoint

# An SNP host's certificate table starts with entries of a GUID, an offset and a length.
_TABLE_ENTRY = struct.Struct("<16sII")
_CERTIFICATE_BY_GUID = {"63da758de6644564adc5f4b93be8accd": "vcek", "a8074bc2a25a483eaae639c045a0b8a1": "vlek"}


class Attester(Protocol):
    def attest(self, runtime_data: Mapping[str, object]) -> tuple[str, dict[str, Any]]:
        """Returns the TEE's name, and evidence that carries either form of the report data."""


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


class ConfigFS:
    """Asks Linux 6.7 or later for a TDX quote or an SNP report. That takes root."""

    def __init__(self, path: str = "/sys/kernel/config/tsm/report", event_log: str | None = None) -> None:
        self.path = Path(path)
        self._event_log = event_log

    def attest(self, runtime_data: Mapping[str, object]) -> tuple[str, dict[str, Any]]:
        entry = self.path / f"vouchsafe-{secrets.token_hex(8)}"
        try:
            entry.mkdir()
            try:
                return self._read(entry, report_data(runtime_data))
            finally:
                entry.rmdir()
        except OSError as cause:
            raise AttestationError(f"configfs-tsm (it takes root): {cause}") from None

    def _read(self, entry: Path, data: bytes) -> tuple[str, dict[str, Any]]:
        provider = (entry / "provider").read_text().strip()
        if provider not in ("tdx_guest", "sev_guest"):
            raise AttestationError(f"the configfs-tsm provider {provider!r} is neither TDX nor SNP")
        if provider == "sev_guest":
            # Under an SVSM the guest may not ask for VMPL 0, which is the default.
            floor = (entry / "privlevel_floor").read_bytes().strip()
            (entry / "privlevel").write_bytes(floor)
        (entry / "inblob").write_bytes(data)
        blob = (entry / "outblob").read_bytes()
        if data not in blob:
            raise AttestationError(
                "the host gave no evidence for this request; on TDX, does it run Intel's quote generation service?"
            )
        if provider == "sev_guest":
            certificates = _certificates((entry / "auxblob").read_bytes())
            return "snp", {"report": _base64(blob), **certificates}
        evidence = {"quote": _base64(blob)}
        if self._event_log:
            evidence["cc_eventlog"] = _base64(Path(self._event_log).read_bytes())
        return "tdx", evidence


def _certificates(table: bytes) -> dict[str, str]:
    """Reads what an SNP host hands to its guests. If that is nothing, the server fetches the VCEK."""
    found = {}
    usable_length = len(table) - len(table) % _TABLE_ENTRY.size
    for guid, offset, length in _TABLE_ENTRY.iter_unpack(table[:usable_length]):
        if length == 0:  # an empty entry ends the list
            break
        name = _CERTIFICATE_BY_GUID.get(guid.hex())
        if name:
            found[name] = _base64(table[offset:offset + length])
    return found


class GuestComponents:
    """Asks the REST API of guest-components, inside the guest. It works on Azure too."""

    def __init__(self, url: str = "http://127.0.0.1:8006", *, event_log: bool = False, timeout: float = 30) -> None:
        self._endpoint = Endpoint(url, timeout=timeout)
        self._event_log = event_log

    def attest(self, runtime_data: Mapping[str, object]) -> tuple[str, dict[str, Any]]:
        try:
            path = "/aa/evidence?runtime_data=" + text_report_data(runtime_data)
            evidence = self._endpoint.call("GET", path).json()
        except VouchsafeError as cause:
            raise AttestationError(f"guest-components (start api-server-rest with --features all): {cause}") from None
        # The answer does not name its TEE, so its fields must tell.
        if "td_quote" in evidence:
            return "az-tdx-vtpm", evidence
        if "tpm_quote" in evidence or isinstance(evidence.get("quote"), dict):
            return "az-snp-vtpm", evidence
        if "attestation_report" in evidence or "report" in evidence:
            return "snp", evidence
        if "quote" in evidence:
            return "tdx", evidence if self._event_log else {"quote": evidence["quote"]}
        raise AttestationError("the answer of guest-components is no evidence of TDX, SNP or Azure's vTPM")


def detect() -> Attester:
    """Prefers the kernel's interface to guest-components."""
    kernel = ConfigFS()
    if kernel.path.is_dir():
        return kernel
    return GuestComponents()
