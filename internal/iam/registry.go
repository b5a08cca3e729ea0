// Package iam is the way in to the objects that administrators manage.
//
// The [Registry] guarantees that a change is authorized by the same engine as any decision, checked as a whole,
// audited, and durable and visible to decisions before it is acknowledged. What a caller may not see is as if it
// were not there. A refusal is an [*api.Error]. [Recovery] is the operator's way in, and authorizes nothing.
//
// This package authenticates and authorizes each call. The packages below it do the work, and
// each imports only those before it:
//
//	object     the kinds of object, their own validation, and the store's keys; start here to add a kind
//	quota      what each account uses, and its limits
//	directory  all objects in memory, for decisions
//	txn        transactions: conflicts, the audit records and the commit
//	rules      the rules between objects, and those against privilege escalation
//	apply      manifests
//	access     who could reach a resource
//	upgrade    what a store of the first release needs
package iam

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/upgrade"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Registry is safe for concurrent use.
type Registry struct {
	store     store.Store
	directory *directory.Directory
	engine    *rules.Engine
	service   *sts.Service
	auditor   sts.Auditor
	sealer    seal.Sealer
	now       func() time.Time

	// planning lets each account plan one large manifest at a time.
	planning *limit.Pool
	// lastUses has, by id, when the use of an API key was last written.
	lastUses *lru.Cache[string, time.Time]
}

// Config holds the parts of a [Registry].
type Config struct {
	// Directory must follow Store.
	Store     store.Store
	Directory *directory.Directory
	// Service is nil for a registry that serves only as a [Recovery].
	Service *sts.Service
	Audit   sts.Auditor
	// IdentityRules returns those that are in force. It may be nil.
	IdentityRules func() rules.IdentityRules
	// DataKey has 32 bytes, and seals resources' secrets.
	DataKey []byte
	Now     func() time.Time
}

const (
	maxConcurrentPlans = 64
	maxCachedKeyUses   = 16 << 10
)

// NewRegistry returns a registry of the objects in a store.
func NewRegistry(c Config) *Registry {
	lastUses, _ := lru.New[string, time.Time](maxCachedKeyUses) // fails only on a size below 1
	return &Registry{
		store:     c.Store,
		directory: c.Directory,
		engine: &rules.Engine{
			Committer:     txn.NewCommitter(c.Store, c.Directory, c.Audit, c.Now),
			Service:       c.Service,
			IdentityRules: c.IdentityRules,
			Quotas:        quota.NewEnforcer(),
		},
		service:  c.Service,
		auditor:  c.Audit,
		sealer:   seal.New(c.DataKey),
		now:      c.Now,
		planning: limit.NewPool(maxConcurrentPlans, 1),
		lastUses: lastUses,
	}
}

// SetQuotas replaces the quotas. A registry has none until this is called.
func (r *Registry) SetQuotas(limits quota.Limits) { r.engine.Quotas.SetLimits(limits) }

// Bootstrap makes the system's account, and root with its API key, unless the store has had them.
// It calls keep with the key's secret first, so that no crash leaves a root whose key nobody has.
func (r *Registry) Bootstrap(ctx context.Context, keep func(secret string) error) error {
	err := r.engine.Transact(ctx, func(t *rules.Transaction) error { return t.Bootstrap(keep) })
	if err != nil {
		return err
	}
	_, err = r.directory.Current(ctx) // another server may have been first
	return err
}

// RetireDeletedIDs is [upgrade.RetireDeletedIDs] for the registry's store.
func (r *Registry) RetireDeletedIDs(ctx context.Context) error {
	return upgrade.RetireDeletedIDs(ctx, r.store)
}

// MarkFreeIDs is [upgrade.MarkFreeIDs] for the registry's store.
func (r *Registry) MarkFreeIDs(ctx context.Context) error {
	return upgrade.MarkFreeIDs(ctx, r.store, r.directory)
}
