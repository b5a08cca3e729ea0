// Package upgrade deals with a store that the first release wrote.
//
// A [Survey] names the stored objects that mean something else than in that release. It needs no running
// server, and changes nothing. [RetireDeletedIDs] and [MarkFreeIDs] add to the store what that release did not keep.
// Each does its work once for a store, and is safe to run again, and by two servers at once.
package upgrade

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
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
	objects map[*object.Kind]map[string]*object.Stored
	// usage is by account, and also counts the objects that are not kept.
	usage quota.Totals

	// The rest is filled in by index.

	// tenants are the accounts other than the system's, in order.
	tenants []string
	roles   map[string]*sts.Role
	// bindings are those in force, by id.
	bindings map[string]*surveyedBinding
	// boundRoles has the ids of their roles.
	boundRoles map[string]bool
	// crossAccountPaths are by the account whose resources they may reach, and under "" if that is any.
	crossAccountPaths map[string][]crossAccountPath
	// vouchers has the bindings that allow sts:AssertEnv or sts:RelayAttestation, and so vouch for claims.
	vouchers map[actionIn][]*surveyedBinding
}

// An actionIn is an action, and the account of a scope.
type actionIn struct{ action, account string }

// A surveyedBinding is one that is in force, with what it refers to.
type surveyedBinding struct {
	*object.Binding

	scope  sts.Scope
	role   *sts.Role
	holder *object.Principal
}

// A crossAccountPath gives an account's principals a role, where the principal, the role and
// the resources in reach may not all be of one account.
type crossAccountPath struct {
	// account is the principals'. It is empty if it could be any.
	account string
	role    *sts.Role
	scope   sts.Scope
}

var (
	anyAccess   = reachOf("*", "*")
	anyAssuming = reachOf(policyengine.AssumeRole, "*")
)

func reachOf(action, resource string) policyengine.Reach {
	return policyengine.Reach{Action: arn.Wildcard(action), Resource: arn.Wildcard(resource)}
}

// NewSurvey returns one that has no objects yet.
func NewSurvey(now time.Time) *Survey {
	s := &Survey{now: now, objects: map[*object.Kind]map[string]*object.Stored{}, usage: quota.Totals{}}
	for _, k := range object.Kinds() {
		s.objects[k] = map[string]*object.Stored{}
	}
	return s
}

// AddStore adds all the objects in a store.
func (s *Survey) AddStore(ctx context.Context, from store.Store) error {
	for item, err := range store.All(ctx, from, object.KeyPrefix) {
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
	path, isObject := strings.CutPrefix(key, object.KeyPrefix)
	name, id, _ := strings.Cut(path, "/")
	k := object.KindNamed(name)
	if !isObject || k == nil {
		return nil
	}
	found, err := object.DecodeStored(k, store.Item{Key: key, Value: value})
	if err != nil {
		return err
	}
	s.usage.Add(found)
	if k == object.APIKeys {
		return nil
	}
	// There may be millions of resources, and most have nothing that a correction could change.
	r, isResource := found.Object.(*object.Resource)
	isPlainResource := isResource && strictjson.IsNull(r.Policy) && !r.HasSecret
	if found.Expired(s.now) || isPlainResource {
		return nil
	}
	found.JSON = nil
	found.Hidden = object.Hidden{}
	s.objects[k][id] = found
	return nil
}

func (s *Survey) ids(k *object.Kind) []string { return slices.Sorted(maps.Keys(s.objects[k])) }

// find serves as [policyengine.Surroundings.Find].
func (s *Survey) find(kind, id string) (account string, exists bool) {
	found := s.objects[object.KindNamed(kind)][id]
	if found == nil {
		return "", kind == object.Roles.Name && object.IsBuiltInRole(id)
	}
	return object.OwnerOf(found.Object), true
}

func (s *Survey) index() {
	s.tenants = slices.DeleteFunc(s.ids(object.Accounts), func(id string) bool { return id == sts.SystemAccount })
	s.roles = map[string]*sts.Role{}
	s.bindings = map[string]*surveyedBinding{}
	s.boundRoles = map[string]bool{}
	s.crossAccountPaths = map[string][]crossAccountPath{}
	s.vouchers = map[actionIn][]*surveyedBinding{}
	for _, id := range object.BuiltInRoles() {
		s.roles[id] = object.BuiltInRole(id).Compiled
	}
	for _, id := range s.ids(object.Roles) {
		s.indexRole(s.objects[object.Roles][id])
	}
	for _, id := range s.ids(object.Bindings) {
		s.indexBinding(s.objects[object.Bindings][id])
	}
}

func (s *Survey) indexRole(found *object.Stored) {
	// A policy that does not compile allows nothing here, and gets its own finding.
	r, _ := found.Object.(*object.Role).Compile(found.Incarnation, found.PolicyNames())
	s.roles[r.ID] = r
	sharing := r.Trust.Sharing(cmp.Or(r.Account, sts.SystemAccount), anyAssuming, s.now)
	accounts := s.accountsNamedIn(sharing, r.Account)
	isAssumableSystemRole := r.Account == "" && r.Trust != nil
	if isAssumableSystemRole && accounts == nil && len(s.tenants) > 1 {
		accounts = []string{""}
	}
	// A role that admits anyone by a pin is left out. Nearly every role does, and few mean to be shared.
	for _, account := range accounts {
		c := crossAccountPath{account: account, role: r}
		s.crossAccountPaths[r.Account] = append(s.crossAccountPaths[r.Account], c)
		if r.Account != "" {
			s.crossAccountPaths[account] = append(s.crossAccountPaths[account], c)
		}
	}
}

func (s *Survey) indexBinding(found *object.Stored) {
	b := found.Object.(*object.Binding)
	holder := s.objects[object.Principals][b.PrincipalID]
	expired := !b.ExpiresAt.IsZero() && !s.now.Before(b.ExpiresAt)
	// A principal that was made again is another one.
	orphaned := holder == nil || holder.Incarnation != found.Links[b.PrincipalID]
	if !*b.Enabled || expired || orphaned || s.roles[b.RoleID] == nil {
		return
	}
	scope, _ := object.ParseScope(b.Scope) // Identify has checked it
	bound := &surveyedBinding{
		Binding: b,
		scope:   scope,
		role:    s.roles[b.RoleID],
		holder:  holder.Object.(*object.Principal),
	}
	s.bindings[b.ID] = bound
	s.boundRoles[b.RoleID] = true
	if bound.crosses() {
		c := crossAccountPath{account: bound.holder.AccountID, role: bound.role, scope: scope}
		s.crossAccountPaths[scope.Account] = append(s.crossAccountPaths[scope.Account], c)
	}
	for _, action := range []string{sts.ActionAssertEnv, sts.ActionRelayAttestation} {
		if bound.role.Access.MayAllow(reachOf(action, "*")) {
			key := actionIn{action: action, account: scope.Account}
			s.vouchers[key] = append(s.vouchers[key], bound)
		}
	}
}

// crosses reports whether the binding's principal, role and scope are not all of one account.
func (b *surveyedBinding) crosses() bool {
	foreignRole := b.role.Account != "" && b.role.Account != b.scope.Account
	return foreignRole || b.holder.AccountID != b.scope.Account
}

// accountsNamedIn returns, in order, those that a policy of owner names, directly or by an id.
func (s *Survey) accountsNamedIn(sharing policyengine.Sharing, owner string) []string {
	accounts := slices.Clone(sharing.Accounts)
	for _, id := range sharing.Principals {
		account, _ := s.find(object.Principals.Name, id)
		accounts = append(accounts, account)
	}
	for _, id := range sharing.Roles {
		account, _ := s.find(object.Roles.Name, id)
		accounts = append(accounts, account)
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

// crossAccountPathsTo returns those whose scope and role may allow an action on a resource.
func (s *Survey) crossAccountPathsTo(r *object.Resource, action string) []crossAccountPath {
	place := sts.Scope{Account: r.Owner, Project: r.Project, ARN: r.ARN}
	reach := reachOf(action, r.ARN)
	var reaching []crossAccountPath
	for _, c := range slices.Concat(s.crossAccountPaths[r.Owner], s.crossAccountPaths[""]) {
		if c.scope.Contains(place) && c.role.Access.MayAllow(reach) {
			reaching = append(reaching, c)
		}
	}
	return reaching
}

// sharedWith returns the other accounts that a resource's policy admits to an action.
func (s *Survey) sharedWith(r *object.Resource, policy *policyengine.Policy, action string) []string {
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
	// With one tenant, the only principal of another account is root.
	root, exists := s.objects[object.Principals][object.RootID].ObjectOrNil().(*object.Principal)
	if !exists || root.AccountID == owner {
		return nil
	}
	asRoot := &policyengine.Input{
		Principal: policyengine.Principal{
			ID:            root.ID,
			Account:       root.AccountID,
			Name:          root.Name,
			Type:          root.Type,
			Groups:        root.Groups,
			Attributes:    root.Attributes,
			Authenticated: new(true),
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
	inSystem := s.vouchers[actionIn{action: action}]
	inBeliever := s.vouchers[actionIn{action: action, account: believer}]
	for _, b := range slices.Concat(inSystem, inBeliever) {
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
	all := s.vouchers[actionIn{action: action, account: account}]
	dedicated := slices.DeleteFunc(slices.Clone(all), func(b *surveyedBinding) bool {
		return b.RoleID == object.AccountAdmin || b.RoleID == object.SystemAdmin
	})
	if len(dedicated) == 0 && action == sts.ActionAssertEnv {
		return all
	}
	return dedicated
}

// HasAccount reports whether an account exists.
func (s *Survey) HasAccount(id string) bool { return s.objects[object.Accounts][id] != nil }

// OverQuota returns a sentence for each quota that an account exceeds.
func (s *Survey) OverQuota(limitsOf quota.Limits) []string { return s.usage.OverQuota(limitsOf) }
