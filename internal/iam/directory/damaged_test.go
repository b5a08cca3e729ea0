package directory

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func decodeStored(k *object.Kind, value string) *object.Stored {
	return testkit.Must(object.DecodeStored(k, store.Item{Value: []byte(value)}))
}

// lookupWith returns what a decision about the principal "p" reads in an account, given one more stored object.
func lookupWith(other *object.Stored, account string) sts.Objects {
	p := decodeStored(object.Principals, `{"object": {"id": "p", "account_id": "acme", "enabled": true}}`)
	query := sts.Query{Principal: "p", APIKey: "v1", Place: sts.Scope{Account: account}}
	return testkit.Must(LookupAmong([]*object.Stored{p, other}, query))
}

func TestAStoredObjectWithoutTheFieldEnabledIsDisabled(t *testing.T) {
	binding := decodeStored(object.Bindings,
		`{"object": {"id": "b", "principal_id": "p", "role_id": "ReadOnly", "scope": "account/acme"}}`)
	if found := lookupWith(binding, "acme").Bindings; len(found) > 0 {
		t.Errorf("the binding is in force: %+v", found)
	}
	key := decodeStored(object.APIKeys,
		`{"object": {"id": "k", "principal_id": "p"}, "hidden": {"versions": [{"id": "v1"}]}}`)
	if found := lookupWith(key, "acme").APIKey; found != nil {
		t.Errorf("the key is in force: %+v", found)
	}
}

func TestAStoredBindingWhoseScopeCannotBeReadAllowsNothing(t *testing.T) {
	binding := decodeStored(object.Bindings, `{"object": {"id": "b", "account_id": "acme",
		"principal_id": "p", "role_id": "AccountAdmin", "scope": "acount/acme", "enabled": true}}`)
	testkit.WantError(t, CheckCompiles(binding), "scope must be")
	if found := lookupWith(binding, "other").Bindings; len(found) > 0 {
		t.Errorf("the binding applies in another account: %+v", found)
	}
	found := lookupWith(binding, "acme").Bindings
	if len(found) != 1 || found[0].When == nil {
		t.Errorf("in its own account the binding must apply with a condition that fails: %+v", found)
	}
}
