package object

import (
	"bytes"
	"encoding/json"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Decode reads an object from a request. It must have the id and account that are given, or none.
func Decode(k *Kind, body []byte, id, account string) (Object, error) {
	o := k.New()
	if string(body) == "null" {
		return nil, Invalid("the JSON must be an object")
	}
	if err := strictjson.UnmarshalKnown(body, o); err != nil {
		return nil, Invalid("%v", err)
	}
	if err := o.inspectJSON(body); err != nil {
		return nil, err
	}
	if err := splitQualifiedID(k, o); err != nil {
		return nil, err
	}
	m := o.Metadata()
	if id != "" && (m.ID == "" || m.qualifiedID != "") {
		m.ID = id // the caller checks that a qualified id means this one
	}
	if OwnerOf(o) == "" {
		*o.owner() = account
	}
	if id != "" && m.ID != id {
		return nil, ErrIDChanges
	}
	if err := o.Identify(k); err != nil {
		return nil, err
	}
	accountIsFixed := id != "" || account != ""
	if accountIsFixed && OwnerOf(o) != account {
		return nil, MovesError(account)
	}
	if OwnerOf(o) != "" {
		return o, CheckID("the account's id", OwnerOf(o))
	}
	return o, nil
}

func isNullField(body []byte, name string) bool {
	var fields map[string]json.RawMessage
	if strictjson.UnmarshalOwn(body, &fields) != nil {
		return false
	}
	return string(fields[name]) == "null"
}

// SameJSON reports whether two documents have the same value. One that is left out equals null.
func SameJSON(a, b json.RawMessage) bool {
	if strictjson.IsNull(a) && strictjson.IsNull(b) {
		return true
	}
	canonicalA, _ := strictjson.Canonical(a) // what is left out stays nil
	canonicalB, _ := strictjson.Canonical(b)
	return bytes.Equal(canonicalA, canonicalB)
}
