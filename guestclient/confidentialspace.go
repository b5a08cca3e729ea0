package guestclient

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"net"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// ConfidentialSpace is a [TokenSource] that asks Google's container launcher.
type ConfidentialSpace struct {
	// Audience is that of the issuer in the server's configuration; by default "vouchsafe".
	Audience string
	// PKI asks for a token that chains to Google's root, rather than one for its JWKS.
	PKI bool
	// Socket is by default /run/container_launcher/teeserver.sock.
	Socket string
}

func (c ConfidentialSpace) socket() string {
	return cmp.Or(c.Socket, "/run/container_launcher/teeserver.sock")
}

// Token implements [TokenSource].
func (c ConfidentialSpace) Token(ctx context.Context, nonces []string) (string, crypto.Signer, error) {
	tokenType := "OIDC"
	if c.PKI {
		tokenType = "PKI"
	}
	body, err := strictjson.Marshal(map[string]any{
		"audience":   cmp.Or(c.Audience, "vouchsafe"),
		"nonces":     nonces,
		"token_type": tokenType,
	})
	if err != nil {
		return "", nil, err
	}
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", c.socket())
	}}
	answer, err := callLocal(ctx, transport, http.MethodPost, "http://localhost/v1/token", bytes.NewReader(body))
	if err != nil {
		return "", nil, err
	}
	if answer.Status != http.StatusOK {
		return "", nil, statusError("the Confidential Space launcher", answer)
	}
	return string(bytes.TrimSpace(answer.Body)), nil, nil
}
