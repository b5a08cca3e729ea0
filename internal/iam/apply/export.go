package apply

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

var (
	// serverFields are those of an object that a manifest leaves out.
	serverFields = []string{"created_at", "created_by", "updated_at", "warnings", "has_secret"}
	// policyFields stay even if they are empty, since an empty policy differs from none.
	policyFields = []string{"trust_policy", "access_policy", "policy", "guardrails", "when"}
	emptyValues  = []string{`""`, "[]", "{}", `{"values":{}}`}
)

// Declared returns an object as a manifest has it: without what the server sets, and without empty fields.
func Declared(stored json.RawMessage) map[string]any {
	var fields map[string]any
	_ = strictjson.UnmarshalOwn(stored, &fields) // nothing gives nil
	maps.DeleteFunc(fields, isLeftOut)
	return fields
}

func isLeftOut(field string, value any) bool {
	if value == nil || slices.Contains(serverFields, field) {
		return true
	}
	if slices.Contains(policyFields, field) {
		return false
	}
	encoded, _ := strictjson.Marshal(value) // it was decoded from JSON
	return slices.Contains(emptyValues, string(encoded))
}

// Exported is [Declared] for a file that is to be applied later. It leaves out "enabled": true and
// "revoked": false, with which the file would enable whatever has been disabled since.
func Exported(stored []byte) map[string]any {
	fields := Declared(stored)
	if fields["enabled"] == any(true) {
		delete(fields, "enabled")
	}
	releases, _ := fields["releases"].([]any)
	for _, one := range releases {
		release, _ := one.(map[string]any)
		if release["revoked"] == any(false) {
			delete(release, "revoked")
		}
	}
	return fields
}
