package iam

import (
	"sync/atomic"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A dormant is a role as a view holds it. Its policies may be text until its first use: compiled
// they are dozens of objects, which the garbage collector would go over again and again.
type dormant struct {
	account   string
	risks     []env.Risk
	assumable bool
	source    string // a roleSource
	compiled  atomic.Pointer[sts.Role]
}

type roleSource struct {
	Role        role
	Incarnation string
	Sets        map[string]string
	Links       map[string]string `json:",omitempty"`
}

// awake keeps a role as it is.
func awake(role *sts.Role) *dormant {
	d := &dormant{account: role.Account, risks: role.AcceptRisks, assumable: role.Trust != nil}
	d.compiled.Store(role)
	return d
}

// doze keeps only the source of a compiled role, unless a decision would have to wait long for it.
func doze(entry *sts.Role, source role, sets, links map[string]string) *dormant {
	d := awake(entry)
	source.Meta = Meta{ID: entry.ID}
	if text, err := strictjson.Marshal(roleSource{source, entry.Incarnation, sets, links}); err == nil && len(text) <= smallPolicy {
		d.source = string(text)
		d.compiled.Store(nil)
	}
	return d
}

// wake takes nil for no role.
func (d *dormant) wake() *sts.Role {
	if d == nil {
		return nil
	} else if d.compiled.Load() == nil {
		var source roleSource
		if err := strictjson.UnmarshalOwn([]byte(d.source), &source); err != nil {
			panic(err) // it was read from JSON before, and leaving out a role might leave out a Deny
		}
		compiled, _ := source.Role.compile(source.Incarnation, &checker{sets: source.Sets, links: source.Links}) // with an error it allows nothing, as the first time
		d.compiled.CompareAndSwap(nil, compiled)
	}
	return d.compiled.Load()
}
