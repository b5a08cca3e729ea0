package policyengine

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// anyAccount, in a statement's accounts, admits every account and names none.
const anyAccount = "*"

const maxAccounts = 1000

// The fields that name someone when they are tied to literals.
const (
	accountField   = "principal.account"
	principalField = "principal.id"
	roleField      = "principal.role"
)

// namesSomeone reports whether the fact ties the principal's account, id or role to literals.
func (f *fact) namesSomeone() bool {
	return f.literals != nil && (f.field == accountField || f.field == principalField || f.field == roleField)
}

// A name is an account, a principal or a role that a statement spells out.
type name struct{ field, id string }

// names holds those of one statement.
type names map[name]bool

// of returns the ids in one field, in order.
func (all names) of(field string) []string {
	var ids []string
	for n := range maps.Keys(all) {
		if n.field == field {
			ids = append(ids, n.id)
		}
	}
	slices.Sort(ids)
	return ids
}

// namesAccountOfPrincipal reports whether the statement names the principal's account.
func (s *statement) namesAccountOfPrincipal(in *Input) bool {
	p := &in.Principal
	if s.names[name{accountField, p.Account}] || s.names[name{principalField, p.ID}] {
		return true
	}
	return in.Boundary.RoleAccount == p.Account && s.names[name{roleField, p.Role}]
}

// namesAccountOfRole reports whether the statement names the role's account.
func (s *statement) namesAccountOfRole(in *Input) bool {
	return s.names[name{accountField, in.Boundary.RoleAccount}] || s.names[name{roleField, in.Principal.Role}]
}

// accounts compiles a statement's list of accounts. It returns nil if there is none.
func (c *compiler) accounts(where string, raw json.RawMessage) []string {
	accounts := []string{}
	if !c.member(where, raw, &accounts) {
		return nil
	}
	switch {
	case len(accounts) == 0:
		c.warn("an empty list matches nothing; leave it out, or list the accounts")
	case len(accounts) > maxAccounts:
		c.fail("it lists %d accounts, and the limit is %d", len(accounts), maxAccounts)
	}
	for _, id := range accounts {
		c.checkAccount(id)
	}
	return accounts
}

func (c *compiler) checkAccount(id string) {
	if id == anyAccount {
		return
	}
	if id == "" || strings.ContainsAny(id, "*$ ") {
		c.fail(`%.100q is not the id of an account; each entry is a whole id, or "*" for every account`, id)
	}
	_, exists := c.find(accountField, id)
	switch {
	case exists:
	case c.options.Stored:
		c.warn("there is no account %.100q", id)
	default:
		c.fail("there is no account %.100q", id)
	}
}

// find returns the account of what a literal names. Without [Options.Find] all exists, and is the owner's.
func (c *compiler) find(field, id string) (account string, exists bool) {
	if c.options.Find == nil {
		return c.options.Account, true
	}
	kind := map[string]string{accountField: "account", principalField: "principal", roleField: "role"}[field]
	return c.options.Find(kind, id)
}

// collectNames fills in whom a statement names.
func (c *compiler) collectNames(s *statement) {
	for _, id := range s.accounts {
		if id != anyAccount {
			s.addName(name{accountField, id})
		}
	}
	listsAccounts := s.accounts != nil && !s.listsAnyAccount()
	tiesLiterals := s.guarantee.implies((*fact).namesSomeone)
	s.namesEveryone = listsAccounts || tiesLiterals
	// A Deny needs no names, and the list is the stricter of the two.
	if s.deny || listsAccounts || !tiesLiterals {
		return
	}
	tiesAccount := s.guarantee.implies(func(f *fact) bool { return f.namesSomeone() && f.field == accountField })
	for _, n := range spelledOut(s.guarantee) {
		switch {
		case n.field == accountField:
			s.addName(n)
		case n.field == roleField && c.options.Kind == Trust:
			// In a trust policy it is the role that is being assumed, whoever asks.
		case tiesAccount && n.field == principalField:
			// The account is named already, whatever becomes of the id.
		case c.claimed(n):
			s.addName(n)
		}
	}
	if c.options.Kind == Trust {
		s.namesEveryone = s.guarantee.implies(func(f *fact) bool { return f.namesSomeone() && f.field != roleField })
	}
}

// spelledOut returns the names in a guarantee, each once and in order.
func spelledOut(g *guarantee) []name {
	all, seen := names{}, map[*fact]bool{}
	for f := range g.facts() {
		if seen[f] || !f.namesSomeone() {
			continue
		}
		seen[f] = true
		for _, id := range f.literals {
			all[name{f.field, id}] = true
		}
	}
	return slices.SortedFunc(maps.Keys(all), func(a, b name) int {
		return cmp.Or(cmp.Compare(a.field, b.field), cmp.Compare(a.id, b.id))
	})
}

// claimed reports whether the id of a principal or role was in use when the policy was saved.
// Any account can take a free id, so such an id names no account.
func (c *compiler) claimed(n name) bool {
	account, exists := c.find(n.field, n.id)
	crosses := c.options.Kind == Trust || c.options.Kind == OnResource
	switch {
	case !crosses || c.options.Account == "":
	case !exists:
		c.warn(`%s %.100q did not exist when this was saved, so it names no account; if it is another's, list that account in "accounts"`,
			n.field, n.id)
	case account != "" && account != c.options.Account && c.options.Account != systemAccount:
		c.warn(`%s %.100q belongs to another account, so this admits that account; if you mean to, list it in "accounts"`,
			n.field, n.id)
	}
	return exists
}

func (s *statement) addName(n name) {
	if s.names == nil {
		s.names = names{}
	}
	s.names[n] = true
}

func (s *statement) listsAnyAccount() bool {
	return slices.Contains(s.accounts, anyAccount)
}

// lineToName returns the edit that makes a statement name some accounts.
func (s *statement) lineToName(accounts ...string) string {
	quoted := make([]string, len(accounts))
	for i, id := range accounts {
		quoted[i] = strconv.Quote(id)
	}
	list := "[" + strings.Join(quoted, ", ") + "]"
	switch {
	case s.name == bareExpression:
		return fmt.Sprintf(`write principal.account in %s && (…), or use a statement with "accounts": %s`, list, list)
	case s.listsAnyAccount():
		return fmt.Sprintf(`add %s to its "accounts", since "*" names no account`, strings.Join(quoted, " and "))
	case s.accounts != nil:
		return fmt.Sprintf(`add %s to its "accounts"`, strings.Join(quoted, " and "))
	default:
		return fmt.Sprintf(`add "accounts": %s`, list)
	}
}

// lineToTrustOne returns the edit that limits a statement to one account. Adding it beside "*" would limit nothing.
func (s *statement) lineToTrustOne() string {
	if s.listsAnyAccount() {
		return `replace "*" in its "accounts" with "<account>"`
	}
	return s.lineToName("<account>")
}
