package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// readObjects returns each stored object, signing key and item of collateral, by its list and its id.
func readObjects(in installation) object {
	token := strings.TrimSpace(in.run("token"))
	all := object{}
	for _, list := range []struct{ path, field, id string }{
		{"/accounts", "accounts", "id"},
		{"/principals", "principals", "id"},
		{"/roles", "roles", "id"},
		{"/resources", "resources", "arn"},
		{"/reference-sets", "reference_sets", "id"},
		{"/revocations", "revocations", "id"},
		{"/bindings", "bindings", "id"},
		{"/api-keys", "api_keys", "id"},
		{"/keys", "keys", "kid"},
		{"/.well-known/jwks.json", "keys", "kid"},
		{"/collateral", "collateral", "name"},
	} {
		answer, err := in.call(http.MethodGet, list.path, token, nil)
		NoError(in.t, err)
		items, _ := answer[list.field].([]any)
		if len(items) == 0 {
			in.t.Errorf("%s lists nothing: %v", list.path, answer)
		}
		for _, item := range items {
			stored := item.(object)
			// Reading uses root's key, and a later version may word its warnings differently.
			if stored["principal_id"] == "root" {
				delete(stored, "last_used_at")
			}
			delete(stored, "warnings")
			// The built-in roles belong to the binary, and gain the actions that a later version adds.
			if list.path == "/roles" && stored["created_by"] == "system" {
				delete(stored, "access_policy")
				delete(stored, "description")
			}
			all[list.path+"/"+stored[list.id].(string)] = stored
		}
	}
	return all
}

// readRecords returns each audit record by its id, and how the server retraces the given decisions.
func readRecords(in installation, decisions []string) object {
	all := object{}
	for line := range strings.Lines(in.run("audit export")) {
		var record object
		NoError(in.t, strictjson.UnmarshalOwn([]byte(line), &record))
		all[record["id"].(string)] = record
	}
	for _, id := range decisions {
		if all[id] == nil {
			in.t.Errorf("the audit log lacks the decision %s", id)
		}
		// The wording and the steps may change, and the outcome may not.
		explanation := in.json("explain " + id)["explanation"].(object)
		steps, _ := explanation["steps"].([]any)
		all["the explanation of "+id] = object{
			"allowed":  explanation["allowed"],
			"code":     explanation["code"],
			"note":     explanation["note"],
			"retraced": len(steps) > 0,
		}
	}
	return all
}

func wantNothingLost(t *testing.T, before, after object) {
	t.Helper()
	for _, loss := range losses("", before, after) {
		t.Error(loss)
	}
}

// losses describes each JSON value in before that after lacks, or has changed. A later version may add fields.
func losses(path string, before, after any) []string {
	var found []string
	changed := []string{fmt.Sprintf("%s was %v, and is %v", path, before, after)}
	switch before := before.(type) {
	case object:
		fields, isObject := after.(object)
		if !isObject {
			return changed
		}
		for _, name := range slices.Sorted(maps.Keys(before)) {
			found = append(found, losses(path+"."+name, before[name], fields[name])...)
		}
	case []any:
		elements, isList := after.([]any)
		if !isList || len(elements) != len(before) {
			return changed
		}
		for i := range before {
			found = append(found, losses(fmt.Sprintf("%s[%d]", path, i), before[i], elements[i])...)
		}
	default:
		if before != after {
			return changed
		}
	}
	return found
}

// fieldTypes returns the path and the type of each value in a JSON document, such as ".roles[].id: string".
func fieldTypes(path string, value any) []string {
	var found []string
	switch value := value.(type) {
	case object:
		for name, field := range value {
			found = append(found, fieldTypes(path+"."+name, field)...)
		}
	case []any:
		for _, element := range value {
			found = append(found, fieldTypes(path+"[]", element)...)
		}
	default:
		found = append(found, fmt.Sprintf("%s: %T", path, value))
	}
	slices.Sort(found)
	return slices.Compact(found)
}
