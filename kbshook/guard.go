package kbshook

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// GetKey is the action that the middleware and the proxy ask about.
const GetKey = "kbs:GetKey"

// Options are what the middleware and the proxy share. All are optional.
type Options struct {
	// Audience is what tokens must have been issued for; by default "kbs".
	Audience string
	// PublicURL is where guests reach the broker, if not at its own address. DPoP proofs must be for it.
	PublicURL string
	// Context gives what policies read as request.context. By default that is
	// caller_ip, the peer's address, which behind a proxy is the proxy's.
	Context func(*http.Request) map[string]any
	// RegisterTags, if not nil, registers an ARN with these tags once its resource has
	// been released. The first decision already sees them. It needs iam:RegisterResource.
	RegisterTags map[string]string
	// Log is told why Vouchsafe could not be asked; by default [slog.Default].
	Log *slog.Logger
}

// A guard asks Vouchsafe about requests in a KBS's protocol.
type guard struct {
	Options
	client    *Client
	origin    origin.Origin
	errOrigin error
}

func (c *Client) newGuard(options Options) *guard {
	if options.Log = cmp.Or(options.Log, slog.Default()); options.Context == nil {
		options.Context = peerAddress
	}
	g := &guard{Options: options, client: c}
	if g.origin, g.errOrigin = origin.Parse(options.PublicURL); g.errOrigin != nil {
		g.errOrigin = fmt.Errorf("the broker's public URL: %w", g.errOrigin)
	}
	return g
}

func peerAddress(r *http.Request) map[string]any {
	host, _, err := net.SplitHostPort(r.RemoteAddr)
	if err != nil {
		return nil
	}
	return map[string]any{"caller_ip": host}
}

// A problem is an error in the form that a KBS's clients parse. They attest again on a 401.
type problem struct {
	status                  int
	name, detail, challenge string
}

var errNoKey = denial("the token names no key of a TEE to encrypt to; bind a tee-pubkey when attesting")

func denial(detail string) *problem {
	return &problem{status: http.StatusForbidden, name: "PolicyDeny", detail: detail}
}

func badToken(detail string) *problem {
	return &problem{status: http.StatusUnauthorized, name: "TokenVerifierError", detail: detail}
}

func (p *problem) write(w http.ResponseWriter) {
	if p.status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", cmp.Or(p.challenge, "Bearer"))
	}
	body, _ := json.Marshal(map[string]string{"type": "https://github.com/confidential-containers/kbs/errors/" + p.name, "detail": p.detail}) // strings always encode
	write(w, p.status, "application/json", body)
}

func write(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the guest has gone
}

func (g *guard) undecided(cause error) *problem {
	g.Log.Error("Vouchsafe could not be asked", "cause", cause)
	return &problem{status: http.StatusServiceUnavailable, name: "PolicyEngine", detail: "the authorizer gave no decision, so nothing is released"}
}

func resourceOf(r *http.Request, path string) (arn.ARN, *problem) {
	resource, err := ResourceARN(path)
	if r.Method != http.MethodGet {
		return resource, &problem{status: http.StatusMethodNotAllowed, name: "InvalidRequestPath", detail: "resources are read with GET"}
	} else if err != nil {
		return resource, &problem{status: http.StatusBadRequest, name: "InvalidRequestPath", detail: err.Error()}
	}
	return resource, nil
}

func bearerToken(r *http.Request) (string, *problem) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch isDPoP := strings.EqualFold(scheme, "DPoP"); {
	case len(r.Header.Values("Authorization")) != 1 || token == "" || !isDPoP && !strings.EqualFold(scheme, "Bearer"):
		return "", &problem{status: http.StatusUnauthorized, name: "TokenNotFound", detail: "send one token, as Authorization: Bearer"}
	case isDPoP && r.Header.Get("DPoP") == "":
		refusal := badToken("the scheme DPoP needs a proof in the DPoP header")
		refusal.challenge = jose.ProofChallenge
		return "", refusal
	default:
		return token, nil
	}
}

// A permit is an allow for one request.
type permit struct {
	resource arn.ARN
	key      *jose.PublicKey // nil if the token names none
	register bool
}

func (g *guard) ask(r *http.Request, token string, resource arn.ARN) (*permit, *problem) {
	question := api.EvaluateRequest{Token: token, Action: GetKey, Resource: resource.String(), Audience: g.Audience, Context: g.Context(r)}
	if question.Proof = strings.Join(r.Header.Values("DPoP"), ","); question.Proof != "" {
		// Left out, the URL would be Vouchsafe's own.
		question.ProofMethod, question.ProofURL = r.Method, cmp.Or(g.origin.URL(r), "unknown")
	}
	if g.RegisterTags != nil {
		question.Register = &api.Registration{Tags: g.RegisterTags}
	}
	decision, err := g.client.Evaluate(r.Context(), question)
	switch code := api.CodeOf(err); {
	case code == api.InvalidToken, code == api.Revoked:
		return nil, badToken(err.Error())
	case code == api.InvalidProof, code == api.ProofRequired:
		refusal := badToken(err.Error())
		refusal.challenge = jose.ProofChallenge
		return nil, refusal
	case err != nil || g.errOrigin != nil:
		return nil, g.undecided(cmp.Or(err, g.errOrigin))
	case !decision.Allowed:
		return nil, denial(fmt.Sprintf("%s (decision %s)", decision.Reason, decision.DecisionID))
	}
	allowed := &permit{resource: resource, register: decision.Register}
	if decision.TEEPubKey != nil {
		if allowed.key, err = jose.ParseJWK(decision.TEEPubKey); err != nil {
			return nil, &problem{status: http.StatusForbidden, name: "JweError", detail: "the guest's key: " + err.Error()}
		}
	}
	return allowed, nil
}

// register must be called only for a resource that exists, so that guesses create nothing.
func (g *guard) register(r *http.Request, allowed *permit) {
	if !allowed.register {
		return
	}
	call := apiclient.Call{Method: http.MethodPost, Path: "/registrations", Body: api.Registration{ARN: allowed.resource.String(), Tags: g.RegisterTags}}
	if err := g.client.sts.Do(r.Context(), call); err != nil {
		g.Log.Warn("an ARN could not be registered; its next use tries again", "arn", allowed.resource.String(), "cause", err)
	}
}
