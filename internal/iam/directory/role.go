package directory

import (
	"sync/atomic"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Role is one as the directory has it. Until its first use it keeps its policies as text.
// Compiled, they are dozens of objects, which the garbage collector would scan again and again.
//
// In BenchmarkHeapOfRoles, 10,000 roles take 7 MB this way, and 35 MB compiled.
type Role struct {
	ID string
	// Account is empty for the system's roles.
	Account     string
	AcceptRisks []env.Risk
	// Assumable is set if the role has a trust policy.
	Assumable bool

	// source is a roleSource in JSON. It is empty if the role was compiled from the start.
	source   string
	compiled atomic.Pointer[sts.Role]
}

// A roleSource is all that compiling a role takes.
type roleSource struct {
	Role        object.Role
	Incarnation string
	Sets        map[string]string
	Links       map[string]string `json:",omitempty"`
}

func newCompiledRole(compiled *sts.Role) *Role {
	r := &Role{
		ID:          compiled.ID,
		Account:     compiled.Account,
		AcceptRisks: compiled.AcceptRisks,
		Assumable:   compiled.Trust != nil,
	}
	r.compiled.Store(compiled)
	return r
}

// newLazyRole compiles a role to find any error, and then keeps only its source.
// A large role stays compiled, so that no decision has to wait long for it.
func newLazyRole(o *object.Role, incarnation string, names object.PolicyNames) (*Role, error) {
	compiled, compileErr := o.Compile(incarnation, names)
	r := newCompiledRole(compiled)

	source := roleSource{Role: *o, Incarnation: incarnation, Sets: names.Sets, Links: names.Links}
	source.Role.Meta = object.Meta{ID: o.ID} // decisions read no name, description or labels
	text, err := strictjson.Marshal(source)
	if err == nil && len(text) <= object.MaxSmallPolicyBytes {
		r.source = string(text)
		r.compiled.Store(nil)
	}
	return r, compileErr
}

// Compiled returns the role as decisions read it, or nil if r is nil. It is safe for concurrent use.
func (r *Role) Compiled() *sts.Role {
	if r == nil {
		return nil
	}
	if r.compiled.Load() == nil {
		r.compiled.CompareAndSwap(nil, r.compile())
	}
	return r.compiled.Load()
}

func (r *Role) compile() *sts.Role {
	var source roleSource
	if err := strictjson.UnmarshalOwn([]byte(r.source), &source); err != nil {
		return r.denyingAll()
	}
	names := object.PolicyNames{Sets: source.Sets, Links: source.Links}
	compiled, _ := source.Role.Compile(source.Incarnation, names) // with an error it allows nothing, as on loading
	return compiled
}

// denyingAll replaces a role whose source cannot be read. Leaving the role out might leave out a Deny.
func (r *Role) denyingAll() *sts.Role {
	denying := &sts.Role{ID: r.ID, Account: r.Account, Access: object.DenyAll}
	if r.Assumable {
		denying.Trust = new(policyengine.Policy)
	}
	return denying
}
