package kbshook

import (
	"cmp"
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
	client *Client
	origin origin.Origin
	// errOrigin says why PublicURL is invalid. [Client.Middleware] cannot return it, so it fails each request.
	errOrigin error
}

func (c *Client) newGuard(options Options) *guard {
	if options.Log == nil {
		options.Log = slog.Default()
	}
	if options.Context == nil {
		options.Context = peerAddress
	}
	publicOrigin, err := origin.Parse(options.PublicURL)
	if err != nil {
		err = fmt.Errorf("the broker's public URL: %w", err)
	}
	return &guard{Options: options, client: c, origin: publicOrigin, errOrigin: err}
}

func peerAddress(r *http.Request) map[string]any {
	host, _, err := net.SplitHostPort(r.RemoteAddr)
	if err != nil {
		return nil
	}
	return map[string]any{"caller_ip": host}
}

// undecided logs why there is no decision. The guest is not told the cause.
func (g *guard) undecided(cause error) *problem {
	g.Log.Error("Vouchsafe could not be asked", "cause", cause)
	const detail = "the authorizer gave no decision, so nothing is released"
	return newProblem(http.StatusServiceUnavailable, "PolicyEngine", detail)
}

// requestedResource refuses any method but GET, since reading is the only action that is authorized.
func requestedResource(r *http.Request, path string) (arn.ARN, *problem) {
	if r.Method != http.MethodGet {
		return arn.ARN{}, newProblem(http.StatusMethodNotAllowed, "InvalidRequestPath", "resources are read with GET")
	}
	resource, err := ResourceARN(path)
	if err != nil {
		return arn.ARN{}, newProblem(http.StatusBadRequest, "InvalidRequestPath", err.Error())
	}
	return resource, nil
}

// bearerToken returns the token in the Authorization header, whose scheme is Bearer or DPoP.
func bearerToken(r *http.Request) (string, *problem) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	isDPoP := strings.EqualFold(scheme, "DPoP")
	knownScheme := isDPoP || strings.EqualFold(scheme, "Bearer")
	// Of several headers, a gateway in front might have checked another one than we do.
	oneHeader := len(r.Header.Values("Authorization")) == 1
	if !oneHeader || !knownScheme || token == "" {
		return "", newProblem(http.StatusUnauthorized, "TokenNotFound", "send one token, as Authorization: Bearer")
	}
	if isDPoP && r.Header.Get("DPoP") == "" {
		return "", badProof("the scheme DPoP needs a proof in the DPoP header")
	}
	return token, nil
}

// A permit is an allow for one request.
type permit struct {
	resource arn.ARN
	// key is the guest's, to encrypt to. It is nil if the token names none.
	key *jose.PublicKey
	// register says that the ARN is to be registered once the resource has been released.
	register bool
}

// authorize asks Vouchsafe whether the token may get the resource.
func (g *guard) authorize(r *http.Request, token string, resource arn.ARN) (*permit, *problem) {
	decision, err := g.client.Evaluate(r.Context(), g.evaluateRequest(r, token, resource))
	if err != nil {
		return nil, g.evaluateProblem(err)
	}
	if g.errOrigin != nil {
		return nil, g.undecided(g.errOrigin)
	}
	if !decision.Allowed {
		return nil, denial(fmt.Sprintf("%s (decision %s)", decision.Reason, decision.DecisionID))
	}
	allowed := &permit{resource: resource, register: decision.Register}
	if decision.TEEPubKey == nil {
		return allowed, nil
	}
	allowed.key, err = jose.ParseJWK(decision.TEEPubKey)
	if err != nil {
		return nil, newProblem(http.StatusForbidden, "JweError", "the guest's key: "+err.Error())
	}
	return allowed, nil
}

func (g *guard) evaluateRequest(r *http.Request, token string, resource arn.ARN) api.EvaluateRequest {
	request := api.EvaluateRequest{
		Token:    token,
		Action:   GetKey,
		Resource: resource.String(),
		Audience: g.Audience,
		Context:  g.Context(r),
		// Several proofs are joined, which makes an invalid one.
		Proof: strings.Join(r.Header.Values("DPoP"), ","),
	}
	if request.Proof != "" {
		request.ProofMethod = r.Method
		// With no URL, Vouchsafe would take a proof that was made for its own.
		request.ProofURL = cmp.Or(g.origin.URL(r), "unknown")
	}
	if g.RegisterTags != nil {
		request.Register = &api.Registration{Tags: g.RegisterTags}
	}
	return request
}

// evaluateProblem translates an error of [Client.Evaluate] for the guest.
func (g *guard) evaluateProblem(err error) *problem {
	switch api.CodeOf(err) {
	case api.InvalidToken, api.Revoked:
		return badToken(err.Error())
	case api.InvalidProof, api.ProofRequired:
		return badProof(err.Error())
	default:
		return g.undecided(err)
	}
}

// register must be called only for a resource that exists, so that guessing names creates nothing.
func (g *guard) register(r *http.Request, allowed *permit) {
	if !allowed.register {
		return
	}
	registration := api.Registration{ARN: allowed.resource.String(), Tags: g.RegisterTags}
	call := apiclient.Call{Method: http.MethodPost, Path: "/registrations", Body: registration}
	if err := g.client.sts.Do(r.Context(), call); err != nil {
		g.Log.Warn("an ARN could not be registered; its next use tries again", "arn", registration.ARN, "cause", err)
	}
}
