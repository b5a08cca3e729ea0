package iam

import (
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A dormant is a role as a view holds it. Its policies may be text until its first use: compiled
// they are some sixty objects, which the garbage collector would go over again and again.
type dormant struct {
	account   string
	risks     []env.Risk
	assumable bool
	compiled  func() *sts.Role
}

// awake keeps a role as it is.
func awake(role *sts.Role) *dormant {
	return &dormant{role.Account, role.AcceptRisks, role.Trust != nil, func() *sts.Role { return role }}
}

// doze keeps only the source of a compiled role, unless a decision would have to wait long for it.
func doze(entry *sts.Role, source role, sets map[string]string) *dormant {
	d, incarnation := awake(entry), entry.Incarnation
	if source.Meta = (Meta{ID: entry.ID}); len(source.TrustPolicy)+len(source.AccessPolicy) <= smallPolicy {
		d.compiled = sync.OnceValue(func() *sts.Role {
			again, _ := source.compile(incarnation, &checker{sets: sets}) // with an error it allows nothing, as the first time
			return again
		})
	}
	return d
}

// wake takes nil for no role.
func (d *dormant) wake() *sts.Role {
	if d == nil {
		return nil
	}
	return d.compiled()
}
