package kbshook

import (
	"cmp"
	"encoding/json"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
)

// problemTypePrefix comes before a problem's name in its "type".
const problemTypePrefix = "https://github.com/confidential-containers/kbs/errors/"

// A problem is an error in the form that the clients of a KBS parse. They attest again on a 401.
type problem struct {
	status int
	// name is one of the error types of a KBS.
	name   string
	detail string
	// challenge is the WWW-Authenticate header of a 401; by default "Bearer".
	challenge string
}

var errNoKey = denial("the token names no key of a TEE to encrypt to; bind a tee-pubkey when attesting")

func newProblem(status int, name, detail string) *problem {
	return &problem{status: status, name: name, detail: detail}
}

// denial is for a request that attesting again cannot help.
func denial(detail string) *problem {
	return newProblem(http.StatusForbidden, "PolicyDeny", detail)
}

// badToken makes the guest attest again.
func badToken(detail string) *problem {
	return newProblem(http.StatusUnauthorized, "TokenVerifierError", detail)
}

// badProof asks the guest for a DPoP proof.
func badProof(detail string) *problem {
	refusal := badToken(detail)
	refusal.challenge = jose.ProofChallenge
	return refusal
}

func (p *problem) write(w http.ResponseWriter) {
	if p.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", cmp.Or(p.challenge, "Bearer"))
	}
	// A map of strings always encodes.
	body, _ := json.Marshal(map[string]string{"type": problemTypePrefix + p.name, "detail": p.detail})
	writeResponse(w, p.status, "application/json", body)
}

// writeResponse forbids caching, because a cache would release a resource without a decision.
func writeResponse(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the guest has gone
}
