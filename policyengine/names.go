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

// This file finds whom a statement names. The account boundary trusts an account that is named.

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
	if f.literals == nil {
		return false
	}
	return f.field == accountField || f.field == principalField || f.field == roleField
}

// ties reports whether each way for the statement to apply ties one of those three fields to literals.
func (s *statement) ties(field string) bool {
	return s.guarantee.implies(func(f *fact) bool { return f.namesSomeone() && f.field == field })
}

// A name is an account, a principal or a role that a statement spells out.
type name struct{ field, id string }

// kind returns what [Options.Find] calls the object.
func (n name) kind() string {
	switch n.field {
	case accountField:
		return "account"
	case roleField:
		return "role"
	default:
		return "principal"
	}
}

// names is a set of names.
type names map[name]bool

func (all names) has(field, id string) bool {
	return all[name{field: field, id: id}]
}

// idsOf returns the ids in one field, in order.
func (all names) idsOf(field string) []string {
	var ids []string
	for n := range all {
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
	if s.names.has(accountField, p.Account) || s.names.has(principalField, p.ID) {
		return true
	}
	// A role names its own account, and not that of every principal who can assume it.
	return in.Boundary.RoleAccount == p.Account && s.names.has(roleField, p.Role)
}

// namesAccountOfRole reports whether the statement names the role's account.
func (s *statement) namesAccountOfRole(in *Input) bool {
	return s.names.has(accountField, in.Boundary.RoleAccount) || s.names.has(roleField, in.Principal.Role)
}

func (s *statement) listsAnyAccount() bool {
	return slices.Contains(s.accounts, anyAccount)
}

// accounts compiles a statement's list of accounts. It returns nil only if the list was left out.
func (c *compiler) accounts(where string, raw json.RawMessage) ([]string, error) {
	if raw == nil {
		return nil, nil
	}
	accounts := []string{}
	if err := c.decodeOptional(where, raw, &accounts); err != nil {
		return nil, err
	}
	if len(accounts) == 0 {
		c.warn("an empty list matches nothing; leave it out, or list the accounts")
	}
	if len(accounts) > maxAccounts {
		return nil, c.errorf("it lists %d accounts, and the limit is %d", len(accounts), maxAccounts)
	}
	for _, id := range accounts {
		if err := c.checkAccount(id); err != nil {
			return nil, err
		}
	}
	return accounts, nil
}

func (c *compiler) checkAccount(id string) error {
	if id == anyAccount {
		return nil
	}
	if id == "" || strings.ContainsAny(id, "*$ ") {
		return c.errorf(`%.100q is not the id of an account; each entry is a whole id, or "*" for every account`, id)
	}
	_, exists := c.find(name{field: accountField, id: id})
	if exists {
		return nil
	}
	// Whoever later created an account with a mistyped id would be trusted.
	if !c.options.Stored {
		return c.errorf("there is no account %.100q", id)
	}
	c.warn("there is no account %.100q", id)
	return nil
}

// find returns the account of what is named. Without [Options.Find] everything exists, and is the owner's.
func (c *compiler) find(n name) (account string, exists bool) {
	if c.options.Find == nil {
		return c.options.Account, true
	}
	return c.options.Find(n.kind(), n.id)
}

// collectNames sets a statement's names and onlyNamed.
func (c *compiler) collectNames(s *statement) {
	for _, id := range s.accounts {
		if id != anyAccount {
			s.addName(name{field: accountField, id: id})
		}
	}
	listsAccounts := s.accounts != nil && !s.listsAnyAccount()
	tiesLiterals := s.guarantee.implies((*fact).namesSomeone)
	s.onlyNamed = listsAccounts || tiesLiterals
	// A Deny needs no names, and the list is the stricter of the two.
	if s.deny || listsAccounts || !tiesLiterals {
		return
	}
	tiesAccount := s.ties(accountField)
	for _, n := range namesIn(s.guarantee) {
		if c.countsAsName(n, tiesAccount) {
			s.addName(n)
		}
	}
	if c.options.Kind == Trust {
		s.onlyNamed = s.guarantee.implies(func(f *fact) bool { return f.namesSomeone() && f.field != roleField })
	}
}

// countsAsName reports whether an id in a statement's conditions names an account.
func (c *compiler) countsAsName(n name, tiesAccount bool) bool {
	if n.field == accountField {
		return true
	}
	// In a trust policy, principal.role is the role that is being assumed, whoever asks.
	if n.field == roleField && c.options.Kind == Trust {
		return false
	}
	// The account is named already, whatever becomes of the id.
	if n.field == principalField && tiesAccount {
		return false
	}
	// Any account can take a free id, so only an id that was in use when the policy was saved names an account.
	account, exists := c.find(n)
	c.warnAboutID(n, account, exists)
	return exists
}

func (c *compiler) warnAboutID(n name, account string, exists bool) {
	owner := c.options.Account
	if !c.options.Kind.admitsAccounts() || owner == "" {
		return
	}
	if !exists {
		c.warn(`%s %.100q did not exist when this was saved, so it names no account; `+
			`if it is another's, list that account in "accounts"`, n.field, n.id)
		return
	}
	isForeign := account != "" && account != owner
	if isForeign && owner != systemAccount {
		c.warn(`%s %.100q belongs to another account, so this admits that account; `+
			`if you mean to, list it in "accounts"`, n.field, n.id)
	}
}

// namesIn returns the names in a guarantee, each once and in order.
func namesIn(g *guarantee) []name {
	all := names{}
	seen := map[*fact]bool{}
	for f := range g.facts() {
		if seen[f] || !f.namesSomeone() {
			continue
		}
		seen[f] = true
		for _, id := range f.literals {
			all[name{field: f.field, id: id}] = true
		}
	}
	return slices.SortedFunc(maps.Keys(all), func(a, b name) int {
		return cmp.Or(cmp.Compare(a.field, b.field), cmp.Compare(a.id, b.id))
	})
}

func (s *statement) addName(n name) {
	if s.names == nil {
		s.names = names{}
	}
	s.names[n] = true
}

// someAccount stands in an edit for an account that only the policy's author knows.
const someAccount = "<account>"

// editToName returns the edit that makes a statement name some accounts.
func (s *statement) editToName(accounts ...string) string {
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

// editToTrustOne returns the edit that limits a statement to one account. Adding it beside "*" would limit nothing.
func (s *statement) editToTrustOne() string {
	if s.listsAnyAccount() {
		return `replace "*" in its "accounts" with "<account>"`
	}
	return s.editToName(someAccount)
}
