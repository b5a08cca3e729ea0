package guestclient

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A BrokerError is a key broker's refusal.
type BrokerError struct {
	Status int
	Detail string
}

func (e *BrokerError) Error() string {
	return fmt.Sprintf("the key broker answered %d %s: %s", e.Status, http.StatusText(e.Status), e.Detail)
}

var resourcePath = regexp.MustCompile(`^([\w-][\w.-]*/){2}[\w-][\w.-]*$`)

func checkPath(path string) error {
	if !resourcePath.MatchString(path) {
		return api.Errorf(api.InvalidRequest, "a resource is <repository>/<type>/<tag>, each of letters, digits and _ - . with no leading dot")
	}
	return nil
}

// Resource fetches "<repository>/<type>/<tag>" from the key broker at brokerURL,
// and decrypts it. If the broker refuses the token, it attests again, once.
func (c *Client) Resource(ctx context.Context, brokerURL, path string) ([]byte, error) {
	if err := checkPath(path); err != nil {
		return nil, err
	}
	address := strings.TrimRight(brokerURL, "/") + "/kbs/v0/resource/" + path
	for retried := false; ; retried = true {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
		if err != nil {
			return nil, err
		}
		s, err := c.authorize(req)
		if err != nil {
			return nil, err
		}
		switch answer, err := apiclient.Exchange(c.http, req); {
		case err != nil:
			return nil, err
		case answer.Status == http.StatusOK:
			return s.key.Decrypt(answer.Body)
		case answer.Status == http.StatusUnauthorized && !retried:
			c.forget(s.token)
		default:
			var problem struct {
				Detail string `json:"detail"`
			}
			_ = strictjson.Unmarshal(answer.Body, &problem) // the status alone must do for any other body
			return nil, &BrokerError{answer.Status, problem.Detail}
		}
	}
}

// Authorize gives a request the role token and, if the role requires one, a DPoP proof. It is good for one use.
func (c *Client) Authorize(req *http.Request) error {
	_, err := c.authorize(req)
	return err
}

func (c *Client) authorize(req *http.Request) (*session, error) {
	s, err := c.session(req.Context())
	if err != nil {
		return nil, err
	}
	if !s.needsProof {
		req.Header.Set("Authorization", "Bearer "+s.token)
		return s, nil
	}
	proof, err := s.key.Prove(cmp.Or(req.Method, http.MethodGet), req.URL.String(), s.token, c.config.Now().Add(s.skew))
	req.Header.Set("Authorization", "DPoP "+s.token)
	req.Header.Set("DPoP", proof)
	return s, err
}

// Decrypt opens a key broker's answer, a JWE that is encrypted to the key of the current token.
func (c *Client) Decrypt(jwe []byte) ([]byte, error) {
	if s := c.current.Load(); s != nil {
		return s.key.Decrypt(jwe)
	}
	return c.key.Decrypt(jwe)
}

// Secret fetches the secret that Vouchsafe holds for a resource, given by its ARN, and decrypts it.
func (c *Client) Secret(ctx context.Context, resource string) ([]byte, error) {
	for retried := false; ; retried = true {
		var secret api.Secret
		call := apiclient.Call{Method: http.MethodGet, Path: "/secrets/" + url.PathEscape(resource), Into: &secret}
		req, err := http.NewRequestWithContext(ctx, call.Method, c.sts.URL(call.Path), nil)
		if err != nil {
			return nil, err
		}
		s, err := c.authorize(req)
		if err != nil {
			return nil, err
		}
		call.Header = map[string]string{"Authorization": req.Header.Get("Authorization"), "DPoP": req.Header.Get("DPoP")}
		switch err = c.sts.Do(ctx, call); {
		case !retried && slices.Contains([]api.Code{api.InvalidToken, api.Revoked, api.ProofRequired}, api.CodeOf(err)):
			c.forget(s.token)
		case err != nil || secret.JWE == nil:
			return secret.Base64, err
		default:
			return s.key.Decrypt(secret.JWE)
		}
	}
}
