package guestclient

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
)

// A BrokerError is a key broker's refusal.
type BrokerError struct {
	Status int
	Detail string
}

func (e *BrokerError) Error() string {
	return fmt.Sprintf("the key broker answered %d %s: %s", e.Status, http.StatusText(e.Status), e.Detail)
}

// Resource fetches "<repository>/<type>/<tag>" from the key broker at brokerURL,
// and decrypts it. If the broker refuses the token, it attests again, once.
func (c *Client) Resource(ctx context.Context, brokerURL, path string) ([]byte, error) {
	address := strings.TrimRight(brokerURL, "/") + "/kbs/v0/resource/" + path
	for retried := false; ; retried = true {
		token, err := c.Token(ctx)
		if err != nil {
			return nil, err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
		if err != nil {
			return nil, err
		}
		req.Header.Set("Authorization", "Bearer "+token)
		switch status, body, err := apiclient.Exchange(c.http, req); {
		case err != nil:
			return nil, err
		case status == http.StatusOK:
			return c.Decrypt(body)
		case status == http.StatusUnauthorized && !retried:
			c.forget(token)
		default:
			var problem struct {
				Detail string `json:"detail"`
			}
			_ = strictjson.Unmarshal(body, &problem) // the status alone must do for any other body
			return nil, &BrokerError{status, problem.Detail}
		}
	}
}

// Decrypt opens a key broker's answer, a JWE that is encrypted to this client's key.
func (c *Client) Decrypt(jwe []byte) ([]byte, error) { return c.key.Decrypt(jwe) }
