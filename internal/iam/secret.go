package iam

import (
	"cmp"
	"context"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The actions on a resource's secret. The first is about the resource's own ARN, as a key's release is.
const (
	ActionGetSecret    = "secret:Get"
	ActionPutSecret    = "iam:PutSecret"
	ActionDeleteSecret = "iam:DeleteSecret"
)

const maxSecret = 64 << 10

// PutSecret seals a secret into a registered resource.
func (r *Registry) PutSecret(ctx context.Context, caller sts.Caller, name string, secret api.Secret) error {
	_, err := r.amend(ctx, caller, Target{Kind: Resources, ID: name}, ActionPutSecret, func(c *checker) error {
		plain := append([]byte(secret.Value), secret.Base64...)
		if (secret.Value == "") == (len(secret.Base64) == 0) {
			return invalid("give either value or value_base64, and not an empty one")
		} else if len(plain) > maxSecret {
			return api.Errorf(api.LimitExceeded, "the secret has %d bytes, and the limit is %d (64 KiB)", len(plain), maxSecret)
		}
		c.hidden.Secret = r.sealer.Seal(plain, "secret "+name)
		return nil
	})
	return err
}

// DeleteSecret removes a resource's secret.
func (r *Registry) DeleteSecret(ctx context.Context, caller sts.Caller, name string) error {
	_, err := r.amend(ctx, caller, Target{Kind: Resources, ID: name}, ActionDeleteSecret, func(c *checker) error {
		c.hidden.Secret = nil
		return nil
	})
	return err
}

// GetSecret releases a secret if the caller's own token is allowed [ActionGetSecret].
func (r *Registry) GetSecret(ctx context.Context, caller sts.Caller, name string) (*api.Secret, error) {
	// Read first, so that the decision rests on a policy that is no older than the secret.
	s, err := r.begin(ctx).load(Resources, name)
	if err == nil && s != nil {
		err = r.directory.await(ctx, s.revision)
	}
	if err != nil {
		return nil, err
	}
	decision, err := r.service.EvaluateOwn(ctx, caller, api.Access{Action: ActionGetSecret, Resource: name, Context: map[string]any{"caller_ip": caller.SourceIP}})
	switch {
	case err != nil:
		return nil, err
	case !decision.Allowed:
		return nil, &api.Error{Code: api.Forbidden, Message: ActionGetSecret + " is not allowed: " + decision.Reason, DecisionID: decision.DecisionID}
	case s == nil || s.Hidden.Secret == nil:
		return nil, api.Errorf(api.NotFound, "the resource has no secret")
	}
	if now, err := r.begin(ctx).load(Resources, name); err != nil || now == nil || now.Incarnation != s.Incarnation {
		return nil, cmp.Or(err, error(api.Errorf(api.NotFound, "the resource has just been deleted")))
	}
	answer := &api.Secret{DecisionID: decision.DecisionID}
	plain, err := r.sealer.Open(s.Hidden.Secret, "secret "+name)
	if err != nil {
		return nil, fmt.Errorf("the secret of %s: %w", name, err)
	} else if decision.TEEPubKey == nil {
		answer.Base64 = plain
		return answer, nil
	}
	key, err := jose.ParseJWK(decision.TEEPubKey)
	if err == nil {
		answer.JWE, err = key.Encrypt(plain)
	}
	if err != nil {
		return nil, invalid("the TEE's key: %v", err)
	}
	return answer, nil
}
