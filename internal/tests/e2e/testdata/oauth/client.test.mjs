// Drives discovery, token exchange, DPoP, introspection and revocation with a client that we did not write.
import assert from "node:assert/strict";
import process from "node:process";
import * as oauth from "oauth4webapi";

const [gateway, tee] = process.argv.slice(2);
const issuer = new URL(`${gateway}/api/iam`);
const loopback = { [oauth.allowInsecureRequests]: true };

let server;
for (const algorithm of ["oauth2", "oidc"]) {
  server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, { algorithm, ...loopback }));
}

const guest = { client_id: "vm" };
const key = await oauth.generateKeyPair("ES256", { extractable: true });
const options = { DPoP: oauth.DPoP(guest, key), ...loopback };

async function exchange(parameters, how = options) {
  const grant = "urn:ietf:params:oauth:grant-type:token-exchange";
  const response = await oauth.genericTokenEndpointRequest(server, guest, oauth.None(), grant, parameters, how);
  return oauth.processGenericTokenEndpointResponse(server, guest, response);
}

const { nonce } = await (await fetch(`${issuer}/sts/challenge`, { method: "POST" })).json();
const body = JSON.stringify({ nonce, "tee-pubkey": await crypto.subtle.exportKey("jwk", key.publicKey) });
const attestation = {
  subject_token: await (await fetch(tee, { method: "POST", body })).text(),
  subject_token_type: "urn:vouchsafe:token-type:attestation",
  role_id: "reader",
};
await assert.rejects(exchange(attestation, loopback), { error: "invalid_dpop_proof" });
const { access_token: token, token_type: type } = await exchange(attestation);
assert.equal(type, "dpop");

const model = new URL(`${gateway}/v1/models/llama`);
assert.equal((await oauth.protectedResourceRequest(token, "POST", model, undefined, "a prompt", options)).status, 200);
await assert.rejects(oauth.protectedResourceRequest(token, "POST", model, undefined, "a prompt", loopback), { status: 401 });

const subject = { subject_token: token, subject_token_type: "urn:ietf:params:oauth:token-type:access_token" };
assert.ok((await exchange({ ...subject, audience: "vault" })).expires_in <= 300);
await assert.rejects(exchange({ ...subject, audience: "elsewhere" }), { error: "invalid_target" });

const root = { client_id: "root" };
async function introspect() {
  const secret = oauth.ClientSecretBasic(process.env.VOUCHSAFE_API_KEY);
  return oauth.processIntrospectionResponse(server, root, await oauth.introspectionRequest(server, root, secret, token, loopback));
}
assert.equal((await introspect()).cnf.jkt, await options.DPoP.calculateThumbprint());
await oauth.processRevocationResponse(await oauth.revocationRequest(server, guest, oauth.None(), token, loopback));
assert.deepEqual(await introspect(), { active: false });
