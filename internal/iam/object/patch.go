package object

import (
	"maps"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// ApplyPatch returns the JSON of old with a merge patch (RFC 7386) applied.
func ApplyPatch(old *Stored, data []byte) ([]byte, error) {
	var current, patch map[string]any
	if err := strictjson.UnmarshalOwn(old.JSON, &current); err != nil {
		return nil, err
	}
	if err := strictjson.Unmarshal(data, &patch); err != nil {
		return nil, Invalid("%v", err)
	}
	if patch == nil {
		return nil, Invalid("the patch must be an object")
	}
	if err := checkFieldNames(old.Kind, patch); err != nil {
		return nil, err
	}
	owner := OwnerOf(old.Object)
	account, namesAccount := patch["account_id"]
	if namesAccount && owner != "" && account != owner {
		return nil, MovesError(owner)
	}
	wrapAttributes(patch)
	return strictjson.Marshal(merge(current, patch))
}

// checkFieldNames refuses a misspelt field, which if it is null would otherwise remove nothing, and say nothing.
func checkFieldNames(k *Kind, patch map[string]any) error {
	names := map[string]any{}
	for name := range patch {
		names[name] = nil
	}
	onlyNames, err := strictjson.Marshal(names)
	if err != nil {
		return err
	}
	if err := strictjson.UnmarshalKnown(onlyNames, k.New()); err != nil {
		return Invalid("%v", err)
	}
	return nil
}

// wrapAttributes gives a patch's attributes the form {"values": {…}}, in which they are stored.
func wrapAttributes(patch map[string]any) {
	given, isObject := patch["attributes"].(map[string]any)
	if !isObject {
		return
	}
	values, hasValues := given["values"]
	clearsAll := hasValues && values == nil
	if !clearsAll {
		patch["attributes"] = map[string]any{"values": policyengine.Attributes(given)}
	}
}

func merge(target, patch any) any {
	fields, isObject := patch.(map[string]any)
	if !isObject {
		return patch
	}
	merged := map[string]any{}
	if existing, ok := target.(map[string]any); ok {
		maps.Copy(merged, existing)
	}
	for name, value := range fields {
		if value == nil {
			delete(merged, name)
		} else {
			merged[name] = merge(merged[name], value)
		}
	}
	return merged
}
