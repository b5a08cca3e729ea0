package guestclient

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A BrokerError is a key broker's refusal.
type BrokerError struct {
	Status int
	Detail string
}

func (e *BrokerError) Error() string {
	return fmt.Sprintf("the key broker answered %d %s: %s", e.Status, http.StatusText(e.Status), e.Detail)
}

func newBrokerError(answer apiclient.Answer) *BrokerError {
	var problem struct {
		Detail string `json:"detail"`
	}
	_ = strictjson.Unmarshal(answer.Body, &problem) // with any other body, only the status is reported
	return &BrokerError{Status: answer.Status, Detail: problem.Detail}
}

// resourcePath admits no name that would lead to another route of the broker, such as "..".
var resourcePath = regexp.MustCompile(`^([\w-][\w.-]*/){2}[\w-][\w.-]*$`)

func checkPath(path string) error {
	if !resourcePath.MatchString(path) {
		return api.Errorf(api.InvalidRequest,
			"a resource is <repository>/<type>/<tag>, each of letters, digits and _ - . with no leading dot")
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
	answer, s, err := c.getFromBroker(ctx, address)
	if err == nil && answer.Status == http.StatusUnauthorized {
		c.forget(s.token)
		answer, s, err = c.getFromBroker(ctx, address)
	}
	if err != nil {
		return nil, err
	}
	if answer.Status != http.StatusOK {
		return nil, newBrokerError(answer)
	}
	return s.key.Decrypt(answer.Body)
}

// getFromBroker makes one request. It returns the session that it used too, whose key decrypts the answer.
func (c *Client) getFromBroker(ctx context.Context, address string) (apiclient.Answer, *session, error) {
	req, s, err := c.newAuthorizedGet(ctx, address)
	if err != nil {
		return apiclient.Answer{}, nil, err
	}
	answer, err := apiclient.Exchange(c.http, req)
	return answer, s, err
}

func (c *Client) newAuthorizedGet(ctx context.Context, address string) (*http.Request, *session, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, nil, err
	}
	s, err := c.authorize(req)
	if err != nil {
		return nil, nil, err
	}
	return req, s, nil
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
	method := cmp.Or(req.Method, http.MethodGet)
	serverTime := c.config.Now().Add(s.skew)
	proof, err := s.key.Prove(method, req.URL.String(), s.token, serverTime)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "DPoP "+s.token)
	req.Header.Set("DPoP", proof)
	return s, nil
}

// Decrypt opens a key broker's answer, a JWE that is encrypted to the key of the current token.
func (c *Client) Decrypt(jwe []byte) ([]byte, error) {
	if s := c.current.Load(); s != nil {
		return s.key.Decrypt(jwe)
	}
	return c.key.Decrypt(jwe)
}

// Secret fetches the secret that Vouchsafe stores for a resource, given by its ARN, and decrypts it.
// If Vouchsafe refuses the token, it attests again, once.
func (c *Client) Secret(ctx context.Context, resource string) ([]byte, error) {
	path := "/secrets/" + url.PathEscape(resource)
	for retried := false; ; retried = true {
		// The request is made only for its headers.
		req, s, err := c.newAuthorizedGet(ctx, c.sts.URL(path))
		if err != nil {
			return nil, err
		}
		header := map[string]string{"Authorization": req.Header.Get("Authorization"), "DPoP": req.Header.Get("DPoP")}
		var secret api.Secret
		err = c.sts.Do(ctx, apiclient.Call{Method: http.MethodGet, Path: path, Header: header, Into: &secret})
		if !retried && isTokenRefusal(err) {
			c.forget(s.token)
			continue
		}
		if err != nil {
			return nil, err
		}
		if secret.JWE == nil {
			return secret.Base64, nil
		}
		return s.key.Decrypt(secret.JWE)
	}
}

// isTokenRefusal reports whether a new token might be accepted where the current one was not.
func isTokenRefusal(err error) bool {
	code := api.CodeOf(err)
	return code == api.InvalidToken || code == api.Revoked || code == api.ProofRequired
}
