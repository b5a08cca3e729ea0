package rules

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type principalRules struct {
	noRules
	*object.Principal
}

// resolveNames looks only for groups of the principal's own account. Any other text stays
// as it is, since a principal's groups may be plain labels, such as "eng/ml".
func (p principalRules) resolveNames(c *Checker) error {
	for i, text := range p.Groups {
		if !strings.HasPrefix(text, p.AccountID+"/") {
			continue
		}
		found, err := c.t.LoadNamed(c.by, object.Principals, text)
		if err != nil {
			return err
		}
		group, exists := found.ObjectOrNil().(*object.Principal)
		if exists && group.IsGroup() {
			p.Groups[i] = group.ID
		}
	}
	return nil
}

func (p principalRules) check(c *Checker) error {
	if err := p.checkIdentities(c); err != nil {
		return err
	}
	if err := object.CheckProject(p.Project); err != nil {
		return err
	}
	return p.linkGroups(c)
}

// linkGroups links the principal to its groups as they are now, so that a group made later does not gain it.
func (p principalRules) linkGroups(c *Checker) error {
	for _, id := range p.Groups {
		found, err := c.t.Load(object.Principals, id)
		if err != nil {
			return err
		}
		group, exists := found.ObjectOrNil().(*object.Principal)
		if !exists || !group.IsGroup() || group.AccountID != p.AccountID {
			c.warnf("the account has no group %.100q, so that name shows in principal.groups and brings no binding", id)
			continue
		}
		c.links[id] = found.Incarnation
		c.use(object.Principals, id)
	}
	return nil
}

// checkAuthor lets an account always disable or delete its own principal, whatever other accounts have given it.
func (p principalRules) checkAuthor(c *Checker) error {
	if c.deleting {
		return c.requireRightsToRestrict(p.ID, anyScopes)
	}
	before, _ := c.old.ObjectOrNil().(*object.Principal)
	if before != nil {
		if err := p.checkAuthorOfUpdate(c, before); err != nil {
			return err
		}
	}
	if *p.Enabled && !p.IsGroup() {
		// What the principal could assume already is not given by this change.
		var peers []*sts.Principal
		if before != nil && *before.Enabled {
			peers = append(peers, new(before.Compile("")))
		}
		if err := c.requireAssumableRoles(new(p.Compile("")), forever, peers...); err != nil {
			return err
		}
	}
	// Joining a group gives the principal all that the group has.
	for _, group := range slices.Sorted(maps.Keys(c.links)) {
		wasMember := c.old != nil && c.old.Links[group] != ""
		if wasMember {
			continue
		}
		if err := c.requireRightsToActAs(group, anyScopes, forever); err != nil {
			return err
		}
	}
	return nil
}

func (p principalRules) checkAuthorOfUpdate(c *Checker, before *object.Principal) error {
	var err error
	if mayStrengthen(before, p.Principal) {
		err = c.requireRightsToActAs(p.ID, anyScopes, forever)
	} else {
		err = c.requireRightsToRestrict(p.ID, anyScopes)
	}
	if err != nil {
		return err
	}
	return c.requireLiftedDenies(before, p.Principal)
}

// mayStrengthen reports whether an update changes how a principal signs in, or anything that a policy could allow by.
func mayStrengthen(before, after *object.Principal) bool {
	enables := *after.Enabled && !*before.Enabled
	changesFacts := after.Type != before.Type || after.Name != before.Name || after.Project != before.Project
	hasAttributes := len(after.Attributes)+len(before.Attributes) > 0 // nil and empty are the same
	changesAttributes := hasAttributes && !reflect.DeepEqual(after.Attributes, before.Attributes)
	changesIdentities := !slices.Equal(after.Identities, before.Identities)
	joinsGroup := slices.ContainsFunc(after.Groups, func(group string) bool {
		return !slices.Contains(before.Groups, group)
	})
	return enables || changesFacts || changesAttributes || changesIdentities || joinsGroup
}
