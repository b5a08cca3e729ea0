package iam

import (
	"context"
	"encoding/json"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Rotation says how long a key's old secret goes on working.
type Rotation struct {
	OverlapSeconds *uint32 `json:"overlap_seconds,omitzero"`
}

const (
	defaultOverlap = time.Hour
	maxOverlap     = 30 * 24 * time.Hour
)

// RotateKey gives an API key a new secret. Any before the last one stop working at once.
func (r *Registry) RotateKey(ctx context.Context, caller sts.Caller, id string, rotation Rotation) (*Entry, error) {
	overlap := defaultOverlap
	if rotation.OverlapSeconds != nil {
		overlap = time.Duration(*rotation.OverlapSeconds) * time.Second
	}
	if overlap > maxOverlap {
		return nil, api.Errorf(api.LimitExceeded, "overlap_seconds is at most %d", int(maxOverlap.Seconds()))
	}
	return r.save(ctx, func(t *rules.Transaction) (*rules.Saved, error) {
		key, by, err := r.find(t, caller, object.APIKeys, object.APIKeys.Action("Rotate"), id)
		if err != nil {
			return nil, err
		}
		return t.RotateKey(by, key, overlap)
	})
}

// resolveNewKeyHolder resolves the principal of a new key before the key is authorized, since the
// key lies where its principal does. A principal that the caller may not see is as if it were not there.
func (r *Registry) resolveNewKeyHolder(ctx context.Context, by txn.Author, key *object.APIKey) error {
	if !object.IsQualified(key.PrincipalID) {
		return nil
	}
	t := r.engine.Read(ctx)
	create := object.APIKeys.Action("Create")
	holder, err := t.LoadNamed(by, object.Principals, key.PrincipalID)
	if err != nil {
		return err
	}
	if holder != nil && (key.AccountID == "" || key.AccountID == object.OwnerOf(holder.Object)) {
		resolved := *key
		resolved.PrincipalID = holder.ID()
		mayCreate := by.Can(create, r.directory.Target(object.APIKeys, &resolved))
		if mayCreate || t.Can(by, object.Principals, "Get", holder.Object) {
			*key = resolved
			return nil
		}
	}
	if _, err := r.service.AuthorizeAnywhere(ctx, by.Caller, create); err != nil {
		return err
	}
	return object.NotFound(object.Principals, key.PrincipalID)
}

const (
	lastUseInterval = time.Minute
	lastUseTimeout  = 2 * time.Second
)

// NoteAPIKeyUse serves as [sts.Config.NoteAPIKeyUse]. It writes once a minute for a key.
func (r *Registry) NoteAPIKeyUse(id string) {
	now := r.now().UTC().Truncate(time.Second)
	last, known := r.lastUses.Get(id)
	if known && now.Sub(last) < lastUseInterval {
		return
	}
	r.lastUses.Add(id, now)
	ctx, cancel := context.WithTimeout(context.Background(), lastUseTimeout)
	defer cancel()
	op := store.Op{Key: object.LastUsePrefix + id, Value: []byte(now.Format(time.RFC3339))}
	if _, err := r.store.Commit(ctx, store.Txn{Then: []store.Op{op}}); err != nil {
		r.directory.Logger().Warn("the use of an API key cannot be noted", "cause", err)
	}
}

// present returns an object as the API shows it, which for an API key includes its last use.
func (r *Registry) present(ctx context.Context, s *object.Stored) (json.RawMessage, error) {
	key, isKey := s.Object.(*object.APIKey)
	if !isKey {
		return s.JSON, nil
	}
	item, err := r.store.Get(ctx, object.LastUsePrefix+key.ID)
	if err != nil || item.Value == nil {
		return s.JSON, err
	}
	shown := *key
	if err := shown.LastUsedAt.UnmarshalText(item.Value); err != nil {
		return nil, err
	}
	return strictjson.Marshal(shown)
}
