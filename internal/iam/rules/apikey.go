package rules

import (
	"crypto/rand"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
)

type keyRules struct {
	noRules
	*object.APIKey
}

func (k keyRules) resolveNames(c *Checker) error {
	inAccount := func(holder object.Object) bool { return object.OwnerOf(holder) == k.AccountID }
	return c.resolveField(object.Principals, &k.PrincipalID, inAccount)
}

// check requires a principal of the key's own account, and gives a new key its secret.
func (k keyRules) check(c *Checker) error {
	found, err := c.t.Load(object.Principals, k.PrincipalID)
	if err != nil {
		return err
	}
	holder, exists := found.ObjectOrNil().(*object.Principal)
	if !exists || holder.AccountID != k.AccountID {
		return object.NotFound(object.Principals, k.PrincipalID)
	}
	if holder.IsGroup() {
		return object.Invalid("a group has no keys; make one for a member")
	}
	c.use(object.Principals, k.PrincipalID)
	if c.hidden.Versions == nil {
		c.addKeyVersion()
	}
	return nil
}

// checkAuthor keeps an author from gaining a stronger principal's rights through a key, or from taking its key away.
func (k keyRules) checkAuthor(c *Checker) error {
	if before, exists := c.old.ObjectOrNil().(*object.APIKey); exists {
		if err := c.requireRightsToRestrict(k.PrincipalID, before.Scopes); err != nil {
			return err
		}
	}
	staysUnusable := !*k.Enabled && c.secret == ""
	if c.deleting || staysUnusable {
		return c.requireRightsToRestrict(k.PrincipalID, k.Scopes)
	}
	return c.requireRightsToActAs(k.PrincipalID, k.Scopes, k.ExpiresAt)
}

// addKeyVersion gives an API key a new secret.
func (c *Checker) addKeyVersion() {
	c.secret = "vsk_" + rand.Text() + rand.Text()
	version := object.KeyVersion{ID: rand.Text()[:randomIDLength], Hash: c.t.Directory.HashAPIKey(c.secret)}
	c.hidden.Versions = append(c.hidden.Versions, version)
}

// RotateKey gives an API key a new secret. The last one works for the overlap, and any before it stop at once.
func (t *Transaction) RotateKey(by txn.Author, key *object.Stored, overlap time.Duration) (*Saved, error) {
	c, err := t.beginAmendment(by, key, object.APIKeys.Action("Rotate"))
	if err != nil {
		return nil, err
	}
	if len(c.hidden.Versions) == 0 {
		return nil, fmt.Errorf("the stored %s has no secret", key.Ref().Key())
	}
	last := c.hidden.Versions[len(c.hidden.Versions)-1]
	last.Until = t.Now.Add(overlap)
	c.hidden.Versions = []object.KeyVersion{last}
	c.addKeyVersion()
	return t.finishAmendment(c)
}
