package guestclient

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Agent is the REST API of guest-components, inside the guest. It is an [Attester],
// also on Azure; and a [TokenSource] of the tokens that its KBS hands out.
type Agent struct {
	// URL is by default http://127.0.0.1:8006.
	URL string
	// EventLog keeps the event log in TDX evidence. A log that does not replay is refused.
	EventLog bool
}

func (a Agent) url() string { return strings.TrimRight(cmp.Or(a.URL, "http://127.0.0.1:8006"), "/") }

func (a Agent) get(ctx context.Context, path string) ([]byte, error) {
	answer, err := callLocal(ctx, nil, http.MethodGet, a.url()+path, nil)
	if err != nil {
		return nil, err
	}
	switch answer.Status {
	case http.StatusOK:
		return answer.Body, nil
	case http.StatusNotFound:
		return nil, errors.New("guest-components does not serve /aa; start api-server-rest with --features all")
	default:
		return nil, statusError("guest-components", answer)
	}
}

// Attest implements [Attester].
func (a Agent) Attest(ctx context.Context, binding envelope.Binding) (envelope.Envelope, error) {
	text := binding.TextReportData() // older agents cannot pass anything else
	evidence, err := a.get(ctx, "/aa/evidence?runtime_data="+string(text[:]))
	if err != nil {
		return envelope.Envelope{}, err
	}
	wrapped, err := envelope.Wrap(evidence)
	if err != nil {
		return envelope.Envelope{}, fmt.Errorf("the answer of guest-components: %w", err)
	}
	if wrapped.TEE != envelope.TDX || a.EventLog {
		return wrapped, nil
	}
	// Leave out the event log. Evidence that cannot be read is sent as it is, for the server to judge.
	var tdx envelope.TDXEvidence
	if err := strictjson.Unmarshal(evidence, &tdx); err == nil {
		return envelope.New(envelope.TDX, envelope.TDXEvidence{Quote: tdx.Quote})
	}
	return wrapped, nil
}

// Token implements [TokenSource]. The agent takes no nonce, but hands over the token's key.
func (a Agent) Token(ctx context.Context, _ []string) (string, crypto.Signer, error) {
	body, err := a.get(ctx, "/aa/token?token_type=kbs")
	if err != nil {
		return "", nil, err
	}
	var answer struct {
		Token string `json:"token"`
		Key   string `json:"tee_keypair"`
	}
	err = strictjson.Unmarshal(body, &answer)
	if err != nil || answer.Token == "" {
		return "", nil, errors.New("the answer of guest-components has no token")
	}
	key, err := jose.ParsePrivatePEM([]byte(answer.Key))
	if err != nil {
		return "", nil, fmt.Errorf("the tee_keypair of guest-components: %w", err)
	}
	return answer.Token, key.Signer(), nil
}
