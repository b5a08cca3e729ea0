package object

import (
	"fmt"
	"net/url"
)

// The store's keys:
//
//	object/<kind>/<id>            a stored object
//	use/<kind>/<id>/<kind>/<id>   the second object uses the first; a tenant's objects use their account
//	alias/…                       the id of the one object that has some name
//	retired/<kind>/<id>           the account in which that id was last deleted; it is kept for good
//	object/head                   the sequence number of the last change
//	history/<kind>/<id>/<number>  the object as it was until the change with that number
//	last-use/<id>                 when an API key was last used
//	retirements/<account>/<set>   the retired releases that a reference set no longer shows (package rules)
//	disabled/<account>/…          a principal or binding that was disabled when it was deleted (package rules)
//	upgraded/<step>               a step that the first start after an upgrade has finished (package upgrade)
//	journal/<number>              what the change with that number wrote, for some minutes (package txn)
//	claim/…                       a writer's request that other nodes let it finish (package txn)
const (
	KeyPrefix       = "object/"
	UsePrefix       = "use/"
	AliasPrefix     = "alias/"
	DeletedIDPrefix = "retired/"
	HeadKey         = KeyPrefix + "head"
	HistoryPrefix   = "history/"
	LastUsePrefix   = "last-use/"
)

// A Ref names an object.
type Ref struct {
	Kind *Kind
	ID   string
}

// Ref names the object of this kind that has an id.
func (k *Kind) Ref(id string) Ref { return Ref{Kind: k, ID: id} }

// KeyPrefix begins the keys of the kind's objects.
func (k *Kind) KeyPrefix() string { return k.Ref("").Key() }

func (r Ref) String() string { return r.Kind.Name + "/" + r.ID }

// Key is where the object is stored.
func (r Ref) Key() string { return KeyPrefix + r.String() }

// UsersPrefix begins the keys that list the objects which use this one.
func (r Ref) UsersPrefix() string { return UsePrefix + r.escaped() + "/" }

// DeletedIDKey is where the account is kept in which this id was deleted.
func (r Ref) DeletedIDKey() string { return DeletedIDPrefix + r.String() }

// HistoryPrefix begins the keys of the object's old versions.
func (r Ref) HistoryPrefix() string { return HistoryPrefix + r.escaped() + "/" }

// HistoryKey is where the version is kept that the change with this sequence replaced.
func (r Ref) HistoryKey(sequence int64) string { return r.HistoryPrefix() + FormatSequence(sequence) }

// escaped has exactly one slash, although a resource's id may have more.
func (r Ref) escaped() string { return r.Kind.Name + "/" + url.PathEscape(r.ID) }

// FormatSequence pads a sequence with zeros, so that keys sort by it.
func FormatSequence(sequence int64) string { return fmt.Sprintf("%019d", sequence) }
