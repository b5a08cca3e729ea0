package object

import (
	"cmp"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// APIKeys is the kind of [APIKey].
var APIKeys = &Kind{
	Name: "api-key",
	Fields: []string{
		"name", "principal_id", "account_id", "scopes", "enabled", "expires_at", "last_used_at",
	},
	idPrefix:          "key-",
	hasQualifiedNames: true,
	newObject:         func() Object { return new(APIKey) },
}

// An APIKey is exchanged for tokens of its principal. Its secret is stored as a keyed hash, outside the object.
type APIKey struct {
	Meta
	AccountID   string    `json:"account_id"`
	PrincipalID string    `json:"principal_id"`
	Scopes      []string  `json:"scopes"`
	ExpiresAt   time.Time `json:"expires_at,omitzero"`
	Enabled     *bool     `json:"enabled"`
	// LastUsedAt is kept under its own key, so that using a key is no change.
	LastUsedAt time.Time `json:"last_used_at,omitzero"`
}

// A KeyVersion is one secret that a key has, or had until lately.
type KeyVersion struct {
	ID    string    `json:"id"`
	Hash  []byte    `json:"hash"`
	Until time.Time `json:"until,omitzero"`
}

func (k *APIKey) owner() *string { return &k.AccountID }

// Locate puts a key where its principal is. It fills in the key's account if that was left out.
func (k *APIKey) Locate(index Index, target *sts.Target) {
	holder := index.Principal(k.PrincipalID)
	if holder == nil {
		return
	}
	k.AccountID = cmp.Or(k.AccountID, holder.Account)
	target.ARN.Account = k.AccountID
	// A key that names one account must not show the project of a principal in another.
	if holder.Account == k.AccountID {
		target.Facts.Project = holder.Project
	}
}

// Validate implements [Object].
func (k *APIKey) Validate(old Object, now time.Time) ([]string, error) {
	before, replaces := old.(*APIKey)
	if replaces {
		if err := k.inherit(before); err != nil {
			return nil, err
		}
	}
	expired := !k.ExpiresAt.IsZero() && !k.ExpiresAt.After(now)
	if expired && !replaces {
		return nil, Invalid("expires_at is in the past")
	}
	k.Enabled = cmp.Or(k.Enabled, new(true))
	k.LastUsedAt = time.Time{}
	if k.Scopes == nil {
		k.Scopes = []string{api.IAM}
	}
	if err := CheckID("principal_id", k.PrincipalID); err != nil {
		return nil, err
	}
	return nil, sts.CheckScopes(k.Scopes)
}

// inherit keeps what an update leaves out, so that leaving a field out neither enables a key nor widens its scopes.
func (k *APIKey) inherit(before *APIKey) error {
	k.Enabled = cmp.Or(k.Enabled, before.Enabled)
	k.PrincipalID = cmp.Or(k.PrincipalID, before.PrincipalID)
	if k.PrincipalID != before.PrincipalID {
		return Invalid("a key never moves to another principal")
	}
	if k.Scopes == nil {
		k.Scopes = before.Scopes
	}
	return nil
}

// Compile returns one version of the key as decisions read it. It expires when the key or the version does.
func (k *APIKey) Compile(version KeyVersion) *sts.APIKey {
	expiresAt := k.ExpiresAt
	if EndsSooner(expiresAt, version.Until) {
		expiresAt = version.Until
	}
	return &sts.APIKey{ID: k.ID, Principal: k.PrincipalID, Scopes: k.Scopes, Version: version.ID, ExpiresAt: expiresAt}
}
