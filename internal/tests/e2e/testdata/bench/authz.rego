# The role "reader" of the benchmarks, and the check of its token.
package authz

default allow := false

allow if {
	[valid, _, claims] := io.jwt.decode_verify(input.token, {"cert": data.jwks, "aud": "kbs"})
	valid
	claims.role == "reader"
	claims.env.tee_type == "TDX"
	claims.env.measurement == data.measurement
	input.action == "kbs:GetKey"
	startswith(input.resource, "arn:trustee::acme:kbs/key/")
	data.resources[input.resource].tags.tier == "model"
}
