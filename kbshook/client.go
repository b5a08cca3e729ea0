// Package kbshook connects a key broker service (KBS) to Vouchsafe. It asks Vouchsafe before a resource
// is released, and encrypts the resource to the guest.
//
// It guarantees that nothing is released without an allow for exactly that
// resource, that no allow is cached, and that any failure is a denial.
package kbshook

import (
	"context"
	"errors"
	"net/http"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Config says where Vouchsafe is.
type Config struct {
	// URL is Vouchsafe's, with any prefix that a gateway needs.
	URL string
	// APIKey is needed by a proxy, to register ARNs, and where the server has require_broker_auth.
	APIKey string
	// HTTPClient is optional.
	HTTPClient *http.Client
}

// A Client is safe for concurrent use. A refusal by Vouchsafe is an [*api.Error].
type Client struct {
	sts *apiclient.Client
}

// NewClient returns a client.
func NewClient(config Config) (*Client, error) {
	sts, err := apiclient.New(config.URL, config.HTTPClient, config.APIKey)
	if err != nil {
		return nil, err
	}
	return &Client{sts: sts}, nil
}

// Evaluate asks about one access. With an error, the decision is a denial.
func (c *Client) Evaluate(ctx context.Context, req api.EvaluateRequest) (api.Decision, error) {
	var decision api.Decision
	call := apiclient.Call{Method: http.MethodPost, Path: "/authz/evaluate", Body: req, Into: &decision}
	if err := c.sts.Do(ctx, call); err != nil {
		return api.Decision{}, err
	}
	// Another service at this URL might also answer with "allowed".
	if decision.DecisionID == "" {
		return api.Decision{}, errors.New("the answer is not a decision of Vouchsafe")
	}
	return decision, nil
}

// EvaluateBatch asks about several accesses, and returns a decision for each, in order.
func (c *Client) EvaluateBatch(ctx context.Context, req api.BatchRequest) ([]api.Decision, error) {
	var answer api.BatchResponse
	call := apiclient.Call{Method: http.MethodPost, Path: "/authz/evaluate-batch", Body: req, Into: &answer}
	if err := c.sts.Do(ctx, call); err != nil {
		return nil, err
	}
	if len(answer.Results) != len(req.Requests) {
		return nil, errors.New("the answer does not have one decision for each request")
	}
	return answer.Results, nil
}
