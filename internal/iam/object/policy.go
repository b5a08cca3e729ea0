package object

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// A PolicyField is a field of an object that can contain a policy.
type PolicyField struct {
	// Name is the field's, in JSON.
	Name string
	// Document is empty or null if there is no policy.
	Document json.RawMessage
	Kind     policyengine.Kind
}

// Describe says what and where a problem in the field is.
func (f PolicyField) Describe(p policyengine.Problem) string {
	p.Where = strings.Trim(f.Name+"."+p.Where, ".")
	return p.Error()
}

// Refusal turns a problem that the policy engine found in the field into a refusal. Other errors pass through.
func (f PolicyField) Refusal(err error) error {
	if problem, isProblem := errors.AsType[*policyengine.Problem](err); isProblem {
		return Invalid("%s", f.Describe(*problem))
	}
	return err
}

// PolicyNames says what the names in an object's policies stand for. Saving fixes that,
// so that nothing which is created later changes a policy's meaning.
type PolicyNames struct {
	// Sets maps the names in approved() to the ids of reference sets.
	Sets map[string]string
	// Links is [Stored.Links].
	Links map[string]string
}

// FreeIDLink is the key, in an object's links, of an id that its policy spells out and that nobody
// had on saving. Any account could take such an id, and must not be let in by doing so. No id has a slash.
func FreeIDLink(kind, id string) string {
	return "unclaimed/" + kind + "/" + id
}

// UnknownSetError says that a name in approved() stands for no reference set.
func UnknownSetError(name, hint string) error {
	return fmt.Errorf("there is no reference set %.100q in this account or the system's%s", name, hint)
}

// FindSet serves as [policyengine.Options.Sets] for a stored policy.
func (n PolicyNames) FindSet(name string) (string, error) {
	id, bound := n.Sets[name]
	if !bound {
		return "", UnknownSetError(name, "")
	}
	return id, nil
}

// findID serves as [policyengine.Options.Find] for a stored policy.
func (n PolicyNames) findID(kind, id string) (account string, exists bool) {
	_, wasFree := n.Links[FreeIDLink(kind, id)]
	return "", !wasFree
}

// Compile compiles the policy in a field of a stored object. It returns nil if the field has none.
func (n PolicyNames) Compile(field PolicyField) (*policyengine.Policy, error) {
	if strictjson.IsNull(field.Document) {
		return nil, nil
	}
	policy, err := n.compileCached(field)
	return policy, field.Refusal(err)
}

// MaxSmallPolicyBytes is the size up to which a policy is cheap to keep and to compile again.
const MaxSmallPolicyBytes = 4 << 10

// A policySource is all that the policy of a stored object depends on.
type policySource struct {
	kind     policyengine.Kind
	document string
	names    string
}

const maxCachedPolicies = 1024

// policyCache lets stored objects share a compiled policy.
var policyCache, _ = lru.New[policySource, *policyengine.Policy](maxCachedPolicies) // fails only on a size below 1

func (n PolicyNames) compileCached(field PolicyField) (*policyengine.Policy, error) {
	options := policyengine.Options{Kind: field.Kind, Sets: n.FindSet, Find: n.findID, Stored: true}
	if len(field.Document) > MaxSmallPolicyBytes {
		return policyengine.Compile(field.Document, options)
	}
	source := policySource{
		kind:     field.Kind,
		document: string(field.Document),
		names:    fmt.Sprintf("%q %q", n.Sets, n.Links),
	}
	if policy, cached := policyCache.Get(source); cached {
		return policy, nil
	}
	policy, err := policyengine.Compile(field.Document, options)
	if err == nil {
		policyCache.Add(source, policy)
	}
	return policy, err
}

// DenyAll replaces guardrails or an access policy that cannot be compiled, since that may have had a Deny.
var DenyAll = MustCompile(`{"statements": [{"effect": "Deny"}]}`, policyengine.Guardrail)

// MustCompile is only for policies that are constants of this program. It panics if one has a mistake.
func MustCompile(document string, kind policyengine.Kind) *policyengine.Policy {
	policy, err := policyengine.Compile([]byte(document), policyengine.Options{Kind: kind})
	if err != nil {
		panic(err)
	}
	return policy
}
