package iam

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const maxSecretBytes = 64 << 10

// sealContext binds a sealed secret to its resource, so that it cannot be moved to another in the store.
func sealContext(name string) string { return "secret " + name }

// PutSecret seals a secret into a registered resource.
func (r *Registry) PutSecret(ctx context.Context, caller sts.Caller, name string, secret api.Secret) error {
	return r.amendResource(ctx, caller, name, object.ActionPutSecret, func(hidden *object.Hidden) error {
		hasText := secret.Value != ""
		hasBytes := len(secret.Base64) > 0
		if hasText == hasBytes {
			return object.Invalid("give either value or value_base64, and not an empty one")
		}
		plain := append([]byte(secret.Value), secret.Base64...)
		if len(plain) > maxSecretBytes {
			return api.Errorf(api.LimitExceeded,
				"the secret has %d bytes, and the limit is %d (64 KiB)", len(plain), maxSecretBytes)
		}
		hidden.Secret = r.sealer.Seal(plain, sealContext(name))
		return nil
	})
}

// DeleteSecret removes a resource's secret.
func (r *Registry) DeleteSecret(ctx context.Context, caller sts.Caller, name string) error {
	return r.amendResource(ctx, caller, name, object.ActionDeleteSecret, func(hidden *object.Hidden) error {
		hidden.Secret = nil
		return nil
	})
}

// amendResource changes what a resource keeps hidden, if the caller is allowed the action.
func (r *Registry) amendResource(
	ctx context.Context, caller sts.Caller, name, action string, change func(*object.Hidden) error,
) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		old, by, err := r.find(t, caller, object.Resources, action, name)
		if err != nil {
			return err
		}
		_, err = t.Amend(by, old, action, change)
		return err
	})
}

// GetSecret releases a secret if the caller's own token is allowed [object.ActionGetSecret].
func (r *Registry) GetSecret(ctx context.Context, caller sts.Caller, name string) (*api.Secret, error) {
	// Read first, so that the decision rests on a policy that is no older than the secret.
	s, err := r.engine.Read(ctx).Load(object.Resources, name)
	if err != nil {
		return nil, err
	}
	if s != nil {
		if err := r.directory.Await(ctx, s.Revision); err != nil {
			return nil, err
		}
	}
	decision, err := r.service.EvaluateOwn(ctx, caller, api.Access{
		Action:   object.ActionGetSecret,
		Resource: name,
		Context:  map[string]any{"caller_ip": caller.SourceIP},
	})
	if err != nil {
		return nil, err
	}
	if !decision.Allowed {
		message := object.ActionGetSecret + " is not allowed: " + decision.Reason
		return nil, &api.Error{Code: api.Forbidden, Message: message, DecisionID: decision.DecisionID}
	}
	plain, err := r.openSecret(ctx, name, s)
	if err != nil {
		return nil, err
	}
	if decision.TEEPubKey == nil {
		return &api.Secret{DecisionID: decision.DecisionID, Base64: plain}, nil
	}
	encrypted, err := encryptTo(decision.TEEPubKey, plain)
	if err != nil {
		return nil, object.Invalid("the TEE's key: %v", err)
	}
	return &api.Secret{DecisionID: decision.DecisionID, JWE: encrypted}, nil
}

// openSecret returns the secret of a resource that was read before a decision allowed it. s may be nil.
func (r *Registry) openSecret(ctx context.Context, name string, s *object.Stored) ([]byte, error) {
	if s == nil || s.Hidden.Secret == nil {
		return nil, api.Errorf(api.NotFound, "the resource has no secret")
	}
	// If the resource was deleted meanwhile, the decision may have been made without its policy.
	current, err := r.engine.Read(ctx).Load(object.Resources, name)
	if err != nil {
		return nil, err
	}
	if current == nil || current.Incarnation != s.Incarnation {
		return nil, api.Errorf(api.NotFound, "the resource has just been deleted")
	}
	plain, err := r.sealer.Open(s.Hidden.Secret, sealContext(name))
	if err != nil {
		return nil, fmt.Errorf("the secret of %s: %w", name, err)
	}
	return plain, nil
}

func encryptTo(jwk json.RawMessage, plain []byte) (json.RawMessage, error) {
	key, err := jose.ParseJWK(jwk)
	if err != nil {
		return nil, err
	}
	return key.Encrypt(plain)
}
