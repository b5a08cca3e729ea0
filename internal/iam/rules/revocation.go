package rules

import (
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type revocationRules struct {
	noRules
	*object.Revocation
}

func (r revocationRules) resolveNames(c *Checker) error {
	k := object.RevokedKinds[r.Claim]
	value, isText := r.Value.(string)
	if k == nil || !isText {
		return nil
	}
	value = strings.TrimSpace(value)
	if err := c.resolveField(k, &value, nil); err != nil {
		return err
	}
	r.Value = value
	return nil
}

// check requires that a revoked principal or role exists. A typing error would otherwise revoke nothing, silently.
func (r revocationRules) check(c *Checker) error {
	c.expiresAt = r.ExpiresAt
	if c.old != nil {
		return nil
	}
	r.Sequence = c.t.Sequence()
	k := object.RevokedKinds[r.Claim]
	if k == nil {
		return nil
	}
	id := fmt.Sprint(r.Value)
	found, err := c.t.Load(k, id)
	if err != nil {
		return err
	}
	isBuiltIn := k == object.Roles && object.IsBuiltInRole(id)
	if found == nil && !isBuiltIn {
		return object.NotFound(k, id)
	}
	return nil
}

// RevokeAllTokens revokes all of a principal's tokens, except the one whose id is spared, if that is not empty.
// It checks no right of the author.
func (t *Transaction) RevokeAllTokens(by txn.Author, principalID, spared, reason string) error {
	o := &object.Revocation{
		Meta:      object.Meta{ID: object.TokenRevocationPrefix + "all~" + principalID},
		Claim:     sts.ClaimPrincipal,
		Value:     principalID,
		Reason:    reason,
		Sequence:  t.Sequence(),
		Spares:    spared,
		ExpiresAt: t.Now.Add(object.TokenRevocationLife),
	}
	old, err := t.Load(object.Revocations, o.ID)
	if err != nil {
		return err
	}
	c := t.newChecker(by, object.Revocations, o, old)
	c.expiresAt = o.ExpiresAt
	return t.put(c)
}
