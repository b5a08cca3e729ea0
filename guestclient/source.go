package guestclient

import (
	"context"
	"crypto"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
)

// An Attester gets evidence from the guest's TEE.
type Attester interface {
	// Attest returns evidence that carries either form of the binding's report data.
	Attest(ctx context.Context, binding envelope.Binding) (envelope.Envelope, error)
}

// A TokenSource gets the signed result of an attestation service.
type TokenSource interface {
	// Token returns a JWT, with the nonces in it if the service allows. If the JWT
	// names a key that the source made, key is its private half.
	Token(ctx context.Context, nonces []string) (jwt string, key crypto.Signer, err error)
}

// Sources are the ways in which a guest may be able to attest. Their zero values look in the usual places.
type Sources struct {
	ConfigFS          ConfigFS
	ConfidentialSpace ConfidentialSpace
	Agent             Agent
}

// agentProbeTimeout is how long [Detect] waits for guest-components to answer.
const agentProbeTimeout = 5 * time.Second

// Detect returns the first of the sources that this guest has. It returns Agent as an [Attester].
func Detect(ctx context.Context, s Sources) (Attester, TokenSource, error) {
	if _, err := s.ConfigFS.open(); err == nil {
		return s.ConfigFS, nil, nil
	}
	if _, err := os.Stat(s.ConfidentialSpace.socket()); err == nil {
		return nil, s.ConfidentialSpace, nil
	}
	ctx, cancel := context.WithTimeout(ctx, agentProbeTimeout)
	defer cancel()
	if _, err := callLocal(ctx, nil, http.MethodGet, s.Agent.url()+"/", nil); err == nil {
		return s.Agent, nil, nil
	}
	return nil, nil, fmt.Errorf("this machine has no way to attest: no configfs-tsm (Linux 6.7 or later, in a TEE), "+
		"no Confidential Space launcher at %s, and no guest-components at %s",
		s.ConfidentialSpace.socket(), s.Agent.url())
}

// callLocal calls a service inside the guest. It never uses an HTTP proxy. transport may be nil.
func callLocal(
	ctx context.Context, transport *http.Transport, method, url string, body io.Reader,
) (apiclient.Answer, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		return apiclient.Answer{}, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Close = true
	if transport == nil {
		transport = new(http.Transport)
	}
	return apiclient.Exchange(apiclient.Bounded(&http.Client{Transport: transport}), req)
}

func statusError(service string, answer apiclient.Answer) error {
	return fmt.Errorf("%s answered %d: %.300q", service, answer.Status, strings.TrimSpace(string(answer.Body)))
}
