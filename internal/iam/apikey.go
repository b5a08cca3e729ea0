package iam

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An apiKey buys tokens for its principal. Its secret is stored as a keyed hash, outside the object.
type apiKey struct {
	Meta
	AccountID   string    `json:"account_id"`
	PrincipalID string    `json:"principal_id"`
	Scopes      []string  `json:"scopes"`
	ExpiresAt   time.Time `json:"expires_at,omitzero"`
	Enabled     *bool     `json:"enabled"`
	// LastUsedAt is kept under its own key, so that using a key is no change.
	LastUsedAt time.Time `json:"last_used_at,omitzero"`
}

// A keyVersion is one secret that a key has, or had until lately.
type keyVersion struct {
	ID    string    `json:"id"`
	Hash  []byte    `json:"hash"`
	Until time.Time `json:"until,omitzero"`
}

func (k *apiKey) owner() *string { return &k.AccountID }

func (k *apiKey) locate(v *view, t *sts.Target) {
	holder := v.principals[k.PrincipalID]
	if holder == nil {
		return
	}
	k.AccountID = cmp.Or(k.AccountID, holder.Account)
	t.ARN.Account = k.AccountID
	// A key that claims one account must not show the project of a principal in another.
	if holder.Account == k.AccountID {
		t.Facts.Project = holder.Project
	}
}

func (k *apiKey) check(c *checker, old object) error {
	if before, replaces := old.(*apiKey); replaces {
		if k.Enabled, k.PrincipalID = cmp.Or(k.Enabled, before.Enabled), cmp.Or(k.PrincipalID, before.PrincipalID); k.PrincipalID != before.PrincipalID {
			return invalid("a key never moves to another principal")
		} else if k.Scopes == nil {
			k.Scopes = before.Scopes // leaving them out must not widen them
		}
	} else if !k.ExpiresAt.IsZero() && !k.ExpiresAt.After(c.t.now) {
		return invalid("expires_at is in the past")
	}
	if k.Enabled, k.LastUsedAt = cmp.Or(k.Enabled, new(true)), (time.Time{}); k.Scopes == nil {
		k.Scopes = []string{api.IAM}
	}
	if err := cmp.Or(checkID("principal_id", k.PrincipalID), sts.CheckScopes(k.Scopes)); err != nil {
		return err
	}
	found, err := c.t.load(Principals, k.PrincipalID)
	switch holder, exists := found.get().(*principal); {
	case err != nil:
		return err
	case !exists || holder.AccountID != k.AccountID:
		return notFound(Principals, k.PrincipalID)
	case holder.Type == "group":
		return invalid("a group has no keys; make one for a member")
	}
	if c.use(Principals, k.PrincipalID); c.hidden.Versions == nil {
		c.newSecret()
	}
	return nil
}

func (c *checker) newSecret() {
	c.secret = "vsk_" + rand.Text() + rand.Text()
	c.hidden.Versions = append(c.hidden.Versions, keyVersion{ID: rand.Text()[:16], Hash: hashSecret(c.t.directory.hashKey, c.secret)})
}

func hashSecret(key []byte, secret string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(secret))
	return mac.Sum(nil)
}

func (k *apiKey) enter(_ string, c *checker) (func(*view), error) {
	versions := c.hidden.Versions
	return func(v *view) {
		v.removeKey(k.ID)
		for _, version := range versions {
			entry := &sts.APIKey{ID: k.ID, Principal: k.PrincipalID, Scopes: k.Scopes, Version: version.ID, ExpiresAt: k.ExpiresAt}
			if !version.Until.IsZero() && (k.ExpiresAt.IsZero() || version.Until.Before(k.ExpiresAt)) {
				entry.ExpiresAt = version.Until
			}
			if *k.Enabled {
				v.keysByHash[string(version.Hash)], v.keysByVersion[version.ID], v.keyVersions[k.ID] = entry, entry, versions
			}
		}
	}, nil
}

func (k *apiKey) permit(c *checker, old object) error {
	if before, exists := old.(*apiKey); exists {
		if err := c.mustOutrank(k.PrincipalID, before.Scopes, before.ExpiresAt, true); err != nil {
			return err
		}
	}
	return c.mustOutrank(k.PrincipalID, k.Scopes, k.ExpiresAt, c.deleting || !*k.Enabled && c.secret == "")
}

// A Rotation says how long a key's old secret goes on working.
type Rotation struct {
	OverlapSeconds *uint32 `json:"overlap_seconds,omitzero"`
}

const defaultOverlap, longestOverlap = time.Hour, 30 * 24 * time.Hour

// RotateKey gives an API key a new secret. Any before the last one stop working at once.
func (r *Registry) RotateKey(ctx context.Context, caller sts.Caller, id string, rotation Rotation) (*Entry, error) {
	overlap := defaultOverlap
	if rotation.OverlapSeconds != nil {
		overlap = time.Duration(*rotation.OverlapSeconds) * time.Second
	}
	if overlap > longestOverlap {
		return nil, api.Errorf(api.LimitExceeded, "overlap_seconds is at most %d", int(longestOverlap.Seconds()))
	}
	return r.amend(ctx, caller, Target{Kind: APIKeys, ID: id}, APIKeys.Action("Rotate"), func(c *checker) error {
		last := c.hidden.Versions[len(c.hidden.Versions)-1]
		last.Until = c.t.now.Add(overlap)
		c.hidden.Versions = []keyVersion{last}
		c.newSecret()
		return nil
	})
}

const lastUsePrefix, lastUseEvery = "last-use/", time.Minute

// NoteAPIKeyUse serves as [sts.Config.NoteAPIKeyUse]. It writes once a minute for a key.
func (r *Registry) NoteAPIKeyUse(id string) {
	now := r.now().UTC().Truncate(time.Second)
	if last, known := r.lastUses.Get(id); known && now.Sub(last) < lastUseEvery {
		return
	}
	r.lastUses.Add(id, now)
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if _, err := r.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: lastUsePrefix + id, Value: []byte(now.Format(time.RFC3339))}}}); err != nil {
		r.directory.log.Warn("the use of an API key cannot be noted", "cause", err)
	}
}

// present returns an object as the API shows it.
func (r *Registry) present(ctx context.Context, s *stored) (json.RawMessage, error) {
	key, isKey := s.object.(*apiKey)
	if !isKey {
		return s.JSON, nil
	}
	item, err := r.store.Get(ctx, lastUsePrefix+key.ID)
	if err != nil || item.Value == nil {
		return s.JSON, err
	}
	shown := *key
	if err := shown.LastUsedAt.UnmarshalText(item.Value); err != nil {
		return nil, err
	}
	return strictjson.Marshal(shown)
}
