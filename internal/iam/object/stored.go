package object

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A Stored is an object as the store has it.
type Stored struct {
	// Incarnation is new each time that the id is created.
	Incarnation string `json:"incarnation"`
	// Sequence is that of the change that wrote it. It must be encoded before JSON, as package txn edits it in place.
	Sequence int64 `json:"sequence"`
	// Indexes are its keys under use/ and alias/.
	Indexes []string `json:"indexes,omitzero"`
	// Sets is described at [PolicyNames].
	Sets      map[string]string `json:"sets,omitzero"`
	ExpiresAt time.Time         `json:"expires_at,omitzero"`
	JSON      json.RawMessage   `json:"object"`
	// Links maps a principal's groups, or a binding's principal, to their incarnations.
	// It also has a [FreeIDLink] for each id in the object's policies that nobody had on saving.
	Links  map[string]string `json:"links,omitzero"`
	Hidden Hidden            `json:"hidden,omitzero"`

	Kind *Kind `json:"-"`
	// Object is JSON, decoded.
	Object Object `json:"-"`
	// Revision is the store's.
	Revision int64 `json:"-"`
}

// Hidden is what an object keeps that no answer, list or record shows.
type Hidden struct {
	Versions []KeyVersion `json:"versions,omitzero"` // of an API key
	Secret   []byte       `json:"secret,omitzero"`   // of a resource, sealed
	// Registered has, by alias, the sequence of the change that gave a principal each of its identities.
	Registered map[string]int64 `json:"registered,omitzero"`
	Credentials
}

// Credentials are what a person signs in with. Package signin gives them their meaning.
type Credentials struct {
	// Password is a hash.
	Password string `json:"password,omitzero"`
	// TOTP is a sealed secret, and NextTOTP one that is not yet confirmed.
	TOTP     []byte `json:"totp,omitzero"`
	NextTOTP []byte `json:"next_totp,omitzero"`
}

// DecodeStored reads an item of the store, which is an object or an old version of one.
func DecodeStored(k *Kind, item store.Item) (*Stored, error) {
	s := &Stored{Kind: k, Object: k.New(), Revision: item.Revision}
	err := strictjson.UnmarshalOwn(item.Value, s)
	if err == nil {
		err = strictjson.UnmarshalOwn(s.JSON, s.Object)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored %s cannot be read: %w", item.Key, err)
	}
	disableIfUnset(s.Object)
	return s, nil
}

// disableIfUnset makes a damaged object that lacks the field "enabled" count as disabled.
// So that field is never nil in a stored object.
func disableIfUnset(o Object) {
	var enabled **bool
	switch o := o.(type) {
	case *Principal:
		enabled = &o.Enabled
	case *Binding:
		enabled = &o.Enabled
	case *APIKey:
		enabled = &o.Enabled
	default:
		return
	}
	if *enabled == nil {
		*enabled = new(false)
	}
}

// ObjectOrNil returns the object, or nil if s is nil.
func (s *Stored) ObjectOrNil() Object {
	if s == nil {
		return nil
	}
	return s.Object
}

// ID returns the object's id.
func (s *Stored) ID() string { return s.Object.Metadata().ID }

// Ref names the object.
func (s *Stored) Ref() Ref { return s.Kind.Ref(s.ID()) }

// PolicyNames returns what the names in the object's policies meant when it was saved.
func (s *Stored) PolicyNames() PolicyNames { return PolicyNames{Sets: s.Sets, Links: s.Links} }

// Expired reports whether the object counts as gone, although the store may still have it.
func (s *Stored) Expired(now time.Time) bool {
	return !s.ExpiresAt.IsZero() && !now.Before(s.ExpiresAt)
}
