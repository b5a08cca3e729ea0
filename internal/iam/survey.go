package iam

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file gathers the objects of a store or a backup, and works out how each account reaches into others.
// corrections.go says what follows from that.

// A Survey reads objects without a running registry, and changes nothing.
type Survey struct {
	// HasIssuers is set if the server takes issuers' tokens. Without any, a key broker has nothing to relay.
	HasIssuers bool

	now     time.Time
	objects map[*Kind]map[string]*stored
	// usage is by account, and also counts the objects that are not kept.
	usage map[string]*accountUsage

	// The rest is filled in by index.

	// tenants are the accounts other than the system's, in order.
	tenants []string
	roles   map[string]*sts.Role
	// bindings are those in force, by id.
	bindings map[string]*surveyedBinding
	// boundRoles has the ids of their roles.
	boundRoles map[string]bool
	// crossings are by the account whose resources they may reach, and under "" if that is any.
	crossings map[string][]crossing
	// vouchers has the bindings that allow sts:AssertEnv or sts:RelayAttestation, by action and scope's account.
	vouchers map[[2]string][]*surveyedBinding
}

// A surveyedBinding is one that is in force, with what it refers to.
type surveyedBinding struct {
	*binding

	scope  sts.Scope
	role   *sts.Role
	holder *principal
}

// A crossing gives an account's principals a role, where the principal, the role and
// the resources in reach may not all be of one account.
type crossing struct {
	// account is the principals'. It is empty if it could be any.
	account string
	role    *sts.Role
	scope   sts.Scope
}

var (
	anyAccess   = policyengine.Reach{Action: anyName, Resource: anyName}
	anyAssuming = reachOf(policyengine.AssumeRole, "*")
)

func reachOf(action, resource string) policyengine.Reach {
	return policyengine.Reach{Action: arn.Wildcard(action), Resource: arn.Wildcard(resource)}
}

// NewSurvey returns one that has no objects yet.
func NewSurvey(now time.Time) *Survey {
	s := &Survey{now: now, objects: map[*Kind]map[string]*stored{}, usage: map[string]*accountUsage{}}
	for _, k := range Kinds() {
		s.objects[k] = map[string]*stored{}
	}
	return s
}

// AddStore adds all the objects in a store.
func (s *Survey) AddStore(ctx context.Context, from store.Store) error {
	for item, err := range store.All(ctx, from, objectPrefix) {
		if err != nil {
			return err
		}
		if err := s.Add(item.Key, item.Value); err != nil {
			return err
		}
	}
	return nil
}

// Add takes any key of a store, and ignores those that are no object.
func (s *Survey) Add(key string, value []byte) error {
	path, isObject := strings.CutPrefix(key, objectPrefix)
	name, id, _ := strings.Cut(path, "/")
	k := KindNamed(name)
	if !isObject || k == nil {
		return nil
	}
	found, err := decodeStored(k, store.Item{Key: key, Value: value})
	if err != nil {
		return err
	}
	s.count(k, found)
	if k == APIKeys {
		return nil
	}
	// There may be millions of resources, and most have nothing that a correction could change.
	r, isResource := found.object.(*resource)
	if found.expired(s.now) || isResource && strictjson.IsNull(r.Policy) && !r.HasSecret {
		return nil
	}
	found.JSON = nil
	found.Hidden = hidden{}
	s.objects[k][id] = found
	return nil
}

func (s *Survey) ids(k *Kind) []string { return slices.Sorted(maps.Keys(s.objects[k])) }

// compiler returns what compiles an object's policies as the directory does.
func (s *stored) compiler() *checker { return &checker{sets: s.Sets, links: s.Links} }

// find serves as [policyengine.Surroundings.Find].
func (s *Survey) find(kind, id string) (account string, exists bool) {
	found := s.objects[KindNamed(kind)][id]
	if found == nil {
		return "", kind == Roles.Name && builtIn[id] != nil
	}
	return *found.object.owner(), true
}

func (s *Survey) index() {
	s.tenants = slices.DeleteFunc(s.ids(Accounts), func(id string) bool { return id == sts.SystemAccount })
	s.roles = map[string]*sts.Role{}
	s.bindings = map[string]*surveyedBinding{}
	s.boundRoles = map[string]bool{}
	s.crossings = map[string][]crossing{}
	s.vouchers = map[[2]string][]*surveyedBinding{}
	for id, b := range builtIn {
		s.roles[id] = b.compiled
	}
	for _, id := range s.ids(Roles) {
		s.indexRole(s.objects[Roles][id])
	}
	for _, id := range s.ids(Bindings) {
		s.indexBinding(s.objects[Bindings][id])
	}
}

func (s *Survey) indexRole(found *stored) {
	// A policy that does not compile allows nothing here, and gets its own finding.
	r, _ := found.object.(*role).compile(found.Incarnation, found.compiler())
	s.roles[r.ID] = r
	sharing := r.Trust.Sharing(cmp.Or(r.Account, sts.SystemAccount), anyAssuming, s.now)
	accounts := s.accountsNamedIn(sharing, r.Account)
	if r.Account == "" && r.Trust != nil && accounts == nil && len(s.tenants) > 1 {
		accounts = []string{""}
	}
	// A role that admits anyone by a pin is left out. Nearly every role does, and few mean to be shared.
	for _, account := range accounts {
		c := crossing{account: account, role: r}
		s.crossings[r.Account] = append(s.crossings[r.Account], c)
		if r.Account != "" {
			s.crossings[account] = append(s.crossings[account], c)
		}
	}
}

func (s *Survey) indexBinding(found *stored) {
	b := found.object.(*binding)
	holder := s.objects[Principals][b.PrincipalID]
	expired := !b.ExpiresAt.IsZero() && !s.now.Before(b.ExpiresAt)
	// A principal that was made again is another one.
	orphaned := holder == nil || holder.Incarnation != found.Links[b.PrincipalID]
	if !*b.Enabled || expired || orphaned || s.roles[b.RoleID] == nil {
		return
	}
	scope, _ := parseScope(b.Scope) // identify has checked it
	bound := &surveyedBinding{binding: b, scope: scope, role: s.roles[b.RoleID], holder: holder.object.(*principal)}
	s.bindings[b.ID] = bound
	s.boundRoles[b.RoleID] = true
	if bound.crosses() {
		c := crossing{account: bound.holder.AccountID, role: bound.role, scope: scope}
		s.crossings[scope.Account] = append(s.crossings[scope.Account], c)
	}
	for _, action := range []string{sts.ActionAssertEnv, sts.ActionRelayAttestation} {
		if bound.role.Access.MayAllow(reachOf(action, "*")) {
			key := [2]string{action, scope.Account}
			s.vouchers[key] = append(s.vouchers[key], bound)
		}
	}
}

func (b *surveyedBinding) crosses() bool {
	foreignRole := b.role.Account != "" && b.role.Account != b.scope.Account
	return foreignRole || b.holder.AccountID != b.scope.Account
}

// accountsNamedIn returns, in order, those that a policy of owner names, directly or by an id.
func (s *Survey) accountsNamedIn(sharing policyengine.Sharing, owner string) []string {
	accounts := slices.Clone(sharing.Accounts)
	for k, ids := range map[*Kind][]string{Principals: sharing.Principals, Roles: sharing.Roles} {
		for _, id := range ids {
			account, _ := s.find(k.Name, id)
			accounts = append(accounts, account)
		}
	}
	return otherAccounts(accounts, owner)
}

// otherAccounts sorts accounts, and leaves out the owner, the empty one and repeats. It returns nil for none.
func otherAccounts(accounts []string, owner string) []string {
	others := map[string]bool{}
	for _, account := range accounts {
		if account != "" && account != owner {
			others[account] = true
		}
	}
	return slices.Sorted(maps.Keys(others))
}

// crossingsTo returns those whose scope and role may allow an action on a resource.
func (s *Survey) crossingsTo(r *resource, action string) []crossing {
	place := sts.Scope{Account: r.Owner, Project: r.Project, ARN: r.ARN}
	reach := reachOf(action, r.ARN)
	var reaching []crossing
	for _, c := range slices.Concat(s.crossings[r.Owner], s.crossings[""]) {
		if c.scope.Contains(place) && c.role.Access.MayAllow(reach) {
			reaching = append(reaching, c)
		}
	}
	return reaching
}

// sharedWith returns the other accounts that a resource's policy admits to an action.
func (s *Survey) sharedWith(r *resource, policy *policyengine.Policy, action string) []string {
	sharing := policy.Sharing(r.Owner, reachOf(action, r.ARN), s.now)
	if sharing.Anyone {
		return otherAccounts(s.tenants, r.Owner)
	}
	return s.accountsNamedIn(sharing, r.Owner)
}

// othersOf returns the accounts that a role or resource could have been shared with. It may include the owner.
func (s *Survey) othersOf(owner string, trust *policyengine.Policy) []string {
	if len(s.tenants) > 1 {
		return s.tenants
	}
	// With one tenant, the only stranger is root.
	root, exists := s.objects[Principals][RootID].get().(*principal)
	if !exists || root.AccountID == owner {
		return nil
	}
	asRoot := &policyengine.Input{
		Principal: policyengine.Principal{
			ID: root.ID, Account: root.AccountID, Name: root.Name, Type: root.Type,
			Groups: root.Groups, Attributes: root.Attributes, Authenticated: new(true),
		},
		Request:  policyengine.Request{Action: policyengine.AssumeRole},
		Resource: policyengine.Resource{Account: owner},
	}
	if trust.MayAllowBeyond(asRoot) {
		return []string{root.AccountID}
	}
	return nil
}

// localVouchers returns the principals that hold an action of vouching in one of some accounts, and neither
// in the system nor in the account that would have to believe them.
func (s *Survey) localVouchers(action string, accounts []string, believer string) []string {
	believed := map[string]bool{}
	for _, b := range slices.Concat(s.vouchers[[2]string{action, ""}], s.vouchers[[2]string{action, believer}]) {
		believed[b.PrincipalID] = true
	}
	principals := map[string]bool{}
	for _, account := range accounts {
		for _, b := range s.likelyVouchers(action, account) {
			if !believed[b.PrincipalID] {
				principals[b.PrincipalID] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(principals))
}

// likelyVouchers leaves out an account's administrators, who all hold both actions and seldom use them.
// They stay in for bare claims if the account has nobody else, since accepting "asserted" shows that someone does.
func (s *Survey) likelyVouchers(action, account string) []*surveyedBinding {
	all := s.vouchers[[2]string{action, account}]
	dedicated := slices.DeleteFunc(slices.Clone(all), func(b *surveyedBinding) bool {
		return b.RoleID == accountAdmin || b.RoleID == SystemAdmin
	})
	if len(dedicated) == 0 && action == sts.ActionAssertEnv {
		return all
	}
	return dedicated
}
