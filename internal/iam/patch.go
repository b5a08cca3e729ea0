package iam

import (
	"maps"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// applyPatch returns old with a JSON merge patch (RFC 7386) applied.
func applyPatch(k *Kind, old *stored, data []byte) ([]byte, error) {
	var current, patch map[string]any
	if err := strictjson.UnmarshalOwn(old.JSON, &current); err != nil {
		return nil, err
	}
	if err := strictjson.Unmarshal(data, &patch); err != nil {
		return nil, invalid("%v", err)
	} else if patch == nil {
		return nil, invalid("the patch must be an object")
	}
	// A misspelt member that is null would otherwise remove nothing, and say nothing.
	names := map[string]any{}
	for name := range patch {
		names[name] = nil
	}
	if onlyNames, err := strictjson.Marshal(names); err != nil {
		return nil, err
	} else if err := strictjson.UnmarshalKnown(onlyNames, k.new()); err != nil {
		return nil, invalid("%v", err)
	}
	if account, given := patch["account_id"]; given && *old.object.owner() != "" && account != *old.object.owner() {
		return nil, errMoves(*old.object.owner())
	}
	if given, ok := patch["attributes"].(map[string]any); ok {
		if values, clears := given["values"]; !clears || values != nil {
			patch["attributes"] = map[string]any{"values": policyengine.Attributes(given)}
		}
	}
	return strictjson.Marshal(merge(current, patch))
}

func merge(target, patch any) any {
	members, isObject := patch.(map[string]any)
	if !isObject {
		return patch
	}
	merged := map[string]any{}
	if existing, ok := target.(map[string]any); ok {
		maps.Copy(merged, existing)
	}
	for name, value := range members {
		if value == nil {
			delete(merged, name)
		} else {
			merged[name] = merge(merged[name], value)
		}
	}
	return merged
}
