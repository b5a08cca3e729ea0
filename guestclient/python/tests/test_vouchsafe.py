"""internal/tests/e2e runs these against the demo's server, with the package installed from its wheel."""

import base64
import concurrent.futures
import json
import os
import pathlib
import shutil
import socket
import struct
import tempfile
import threading
import time
import traceback
import unittest
import urllib.request
from unittest import mock

import vouchsafe

URL = os.environ["VOUCHSAFE_URL"]
BROKER = os.environ["BROKER_URL"]
TEE = os.environ["TEE_URL"]
ARN = "arn:trustee::acme:kbs/key/model"
PATH = "acme/key/model"
admin = vouchsafe.Client(URL, api_key=os.environ["VOUCHSAFE_API_KEY"] + "\n")
KEY = vouchsafe.Agent(os.environ["AGENT_SOCKET"]).get_key(PATH)


def guest(role="inference", url=URL, **more):
    more.setdefault("attester", vouchsafe.GuestComponents(TEE + "/snp"))
    return vouchsafe.Guest(url, principal="acme-vm", role=role, **more)


def copy_of_role(name, **changes):
    admin.roles.create({**admin.roles.get("inference").object, "id": name, **changes})
    return name


def certificate_table(vcek):
    """Returns a VCEK as an SNP host hands it over: an entry, an empty entry, and then the data."""
    entry = struct.Struct("<16sII")
    guid = bytes.fromhex("63da758de6644564adc5f4b93be8accd")
    return entry.pack(guid, 2 * entry.size, len(vcek)) + bytes(entry.size) + vcek


def fake_configfs(test, tee, provider):
    """Returns a patch under which an ordinary folder acts as configfs-tsm. Its lowest privilege level is 1."""
    real_mkdir = pathlib.Path.mkdir
    real_write = pathlib.Path.write_bytes

    def mkdir(entry):
        real_mkdir(entry)
        real_write(entry / "provider", provider.encode() + b"\n")
        real_write(entry / "privlevel_floor", b"1\n")

    def write_bytes(path, data):
        real_write(path, data)
        if path.name != "inblob":
            return
        entry = path.parent
        if tee == "snp":
            test.assertEqual((entry / "privlevel").read_bytes(), b"1")
        with urllib.request.urlopen(f"{TEE}/{tee}/aa/evidence?hex={data.hex()}") as answer:
            evidence = {name: base64.b64decode(value) for name, value in json.load(answer).items()}
        real_write(entry / "outblob", evidence.get("quote") or evidence["report"])
        real_write(entry / "auxblob", certificate_table(evidence.get("vcek", b"")))

    def rmdir(entry):
        shutil.rmtree(entry)

    return mock.patch.multiple(pathlib.Path, mkdir=mkdir, write_bytes=write_bytes, rmdir=rmdir)


class Guests(unittest.TestCase):
    def test_the_key_is_the_one_that_the_go_agent_gets(self):
        self.assertEqual(len(KEY), 26)
        for tee in ("snp", "tdx"):
            self.assertEqual(guest(attester=vouchsafe.GuestComponents(f"{TEE}/{tee}")).get_key(BROKER, PATH), KEY)

    def test_configfs(self):
        for tee, provider in (("snp", "sev_guest"), ("tdx", "tdx_guest")):
            with tempfile.TemporaryDirectory() as root:
                with fake_configfs(self, tee, provider):
                    self.assertEqual(guest(attester=vouchsafe.ConfigFS(root)).get_key(BROKER, PATH), KEY)
                self.assertEqual(os.listdir(root), [])
        with self.assertRaisesRegex(vouchsafe.AttestationError, "configfs-tsm"):
            guest(attester=vouchsafe.ConfigFS("/no/such/folder")).token()

    def test_a_token_is_shared_renewed_and_outlives_an_outage(self):
        clock = mock.Mock(return_value=5.0)
        attester = mock.Mock(wraps=vouchsafe.GuestComponents(TEE + "/snp"))
        g = guest(clock=clock, attester=attester, duration=100)
        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            tokens = set(pool.map(lambda _: g.token(), range(8)))
        self.assertEqual(len(tokens), 1, "threads share one token")
        first = tokens.pop()
        clock.return_value += 65
        self.assertEqual(g.token(), first, "no renewal before 70% of its life")
        clock.return_value += 20
        second = g.token()
        self.assertNotEqual(second, first, "a renewal after 80% of its life")
        attester.attest.side_effect = vouchsafe.AttestationError("down")
        clock.return_value += 85
        self.assertEqual(g.token(), second, "the old token during an outage")
        clock.return_value += 20
        self.assertRaisesRegex(vouchsafe.AttestationError, "down", g.token)

    def test_it_attests_again_after_a_revocation(self):
        g = guest()
        admin.revoke(g.token())
        self.assertEqual(g.get_key(BROKER, PATH), KEY)

    def test_proofs_with_a_wrong_clock(self):
        role = copy_of_role("proving", require_proof=True, access_policy="true")
        g = guest(role, clock=lambda: time.time() - 86400)
        self.assertEqual(g.get_key(BROKER, PATH), KEY)
        self.assertEqual(g.get_secret(ARN), "sécret".encode())
        with self.assertRaises(vouchsafe.Unauthenticated) as raised:
            admin.evaluate(g.token(), "kbs:GetKey", ARN)
        self.assertEqual(raised.exception.code, "proof_required")

    def test_refusals(self):
        with self.assertRaisesRegex(vouchsafe.Refused, "decision [0-9a-f]{32}") as raised:
            guest(copy_of_role("strict", accept_risks=[])).token()
        self.assertEqual((raised.exception.code, raised.exception.risks), ("risk_not_accepted", ("simulated",)))
        self.assertRaisesRegex(vouchsafe.Forbidden, "access policy", guest().get_key, BROKER, "acme/key/payroll")
        self.assertRaisesRegex(vouchsafe.InvalidRequest, "<repository>", guest().get_key, BROKER, "acme/../model")
        self.assertRaisesRegex(vouchsafe.NotFound, "no role", guest("none").token)
        self.assertRaisesRegex(vouchsafe.BadAnswer, "no JWE", guest().get_key, TEE + "/plain", PATH)


class Services(unittest.TestCase):
    def test_decisions(self):
        token = vouchsafe.Agent(os.environ["AGENT_SOCKET"]).token()
        self.assertEqual(vouchsafe.Client(URL).evaluate(token, "kbs:GetKey", ARN).tee_pubkey["kty"], "EC")
        allow, denial = admin.evaluate_batch(token, [("kbs:GetKey", ARN), ("kbs:GetKey", ARN + "2")], explain=True)
        self.assertTrue(allow)
        self.assertFalse(denial)
        self.assertEqual(denial.code, "access_denied")
        self.assertTrue(denial.explanation["way_out"])
        self.assertFalse(admin.evaluate(None, "kbs:GetKey", ARN, principal="acme-vm"))
        self.assertRaisesRegex(vouchsafe.InvalidRequest, "prof", admin.evaluate, token, "kbs:GetKey", ARN, prof="x")

    def test_tokens(self):
        person = vouchsafe.Client(URL)
        self.assertRaisesRegex(vouchsafe.Unauthenticated, "wrong", person.login, "admin", "not the password")
        first = person.login("admin", os.environ["ADMIN_PASSWORD"])
        second = person.renew()
        self.assertEqual(person.accounts.get("acme").object["id"], "acme")
        self.assertEqual(vouchsafe.Client(URL).validate(second)["sub"], "admin")
        vouchsafe.Client(URL).revoke(second)
        for revoked in (first, second):
            self.assertRaisesRegex(vouchsafe.Unauthenticated, "does not stand", admin.validate, revoked)
        narrow = vouchsafe.Client(URL, token=admin.mint(scopes="iam:GetRole"))
        self.assertRaisesRegex(vouchsafe.Forbidden, "iam:DeleteRole", narrow.roles.delete, "inference")

    def test_objects(self):
        arns = [f"arn:trustee::acme:db/ключ-{i}" for i in range(3)]
        fields = {"labels": {"by": "python"}, "attributes": {"n": 2**63 + 1}}
        made = [admin.resources.create({"arn": arn, **fields}) for arn in arns]
        self.assertEqual([r["arn"] for r in admin.resources.list(label="by=python", page_size=2)], arns)
        updated = admin.resources.update(arns[0], {"name": "n"}, etag=made[0].etag)
        self.assertEqual(updated.object["attributes"]["values"]["n"], 2**63 + 1)
        with self.assertRaisesRegex(vouchsafe.Conflict, "has changed"):
            admin.resources.replace(arns[0], {}, etag=made[0].etag)
        admin.resources.delete(arns[0])
        self.assertRaises(vouchsafe.NotFound, admin.resources.get, arns[0])
        with self.assertRaisesRegex(vouchsafe.InvalidRequest, "did you mean"):
            admin.roles.create({"access_policy": "env.debg"})
        self.assertIn("allows nothing", admin.roles.create({}).warnings[0])

    def test_no_credential_is_shown(self):
        token = admin.mint()
        key = admin.api_keys.create({"principal_id": "acme-vm"})
        shown = [repr(token), str(token), repr(key), repr(admin), repr(guest())]
        for call in (
            lambda: vouchsafe.Client(URL, token=token.access_token + "\nX: y").roles.get("x"),
            lambda: admin.roles.get(token.access_token),
            lambda: vouchsafe.Client(f"http://user:{key.secret}@127.0.0.1"),
            lambda: admin.roles.get(key.secret),
        ):
            with self.assertRaises(vouchsafe.VouchsafeError) as raised:
                call()
            shown += traceback.format_exception(raised.exception) + [repr(raised.exception)]
        self.assertTrue(key.secret.startswith("vsk_"))
        self.assertNotRegex("".join(shown), "eyJ|vsk_")

    def test_tls_is_verified(self):
        tls = os.environ["TLS_URL"]
        self.assertRaisesRegex(vouchsafe.Unavailable, "CERTIFICATE_VERIFY_FAILED", vouchsafe.Client(tls).roles.get, "x")
        trusting = vouchsafe.Client(tls, ca_file=os.environ["CA_FILE"])
        self.assertRaises(vouchsafe.Unauthenticated, trusting.roles.get, "x")

    def test_a_peer_that_trickles_meets_the_time_limit(self):
        def trickle(listener):
            with listener.accept()[0] as peer:
                try:
                    while peer.send(b"H"):
                        time.sleep(0.05)
                except OSError:
                    pass

        with socket.create_server(("127.0.0.1", 0)) as listener:
            threading.Thread(target=trickle, args=[listener], daemon=True).start()
            client = vouchsafe.Client(f"http://127.0.0.1:{listener.getsockname()[1]}", timeout=0.3)
            self.assertRaisesRegex(vouchsafe.Unavailable, "timed out", client.roles.get, "x")


class Vectors(unittest.TestCase):
    def test_canonical_json_and_report_data_equal_the_go_clients(self):
        vectors = json.loads(pathlib.Path(os.environ["VECTORS"]).read_text(encoding="utf-8"))
        self.assertGreater(len(vectors), 500)
        for vector in vectors:
            value = json.loads(vector["json"])
            self.assertEqual(vouchsafe.canonical_json(value).decode(), vector["canonical"])
            self.assertEqual(vouchsafe.report_data(value).hex(), vector["data"])
            self.assertEqual(vouchsafe.text_report_data(value), vector["text"])
        for wrong in (float("nan"), "\ud800", {1: 2}, b"", 10**400):
            self.assertRaises(vouchsafe.InvalidRequest, vouchsafe.canonical_json, wrong)
