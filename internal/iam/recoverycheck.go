package iam

import (
	"context"
	"fmt"
	"net/url"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Check reads every object, and returns how many there are of each kind and what is wrong.
func (r Recovery) Check(ctx context.Context) (counts map[string]int, faults []string, err error) {
	t := r.engine.Read(ctx)
	counts = map[string]int{}
	for _, k := range object.Kinds() {
		for s, err := range t.ListUntracked(k, "", "") {
			if err != nil {
				return nil, nil, err
			}
			counts[k.Name]++
			for _, fault := range r.faultsOf(t, s) {
				faults = append(faults, fmt.Sprintf("%s %q: %v", k.Name, s.ID(), fault))
			}
		}
	}
	err = t.CheckAdministratorRemains()
	if api.CodeOf(err) == api.InUse {
		return counts, append(faults, "no administrator of the system can sign in"), nil
	}
	if err != nil {
		return nil, nil, err
	}
	return counts, faults, nil
}

// faultsOf checks that an object compiles, that its secret opens, and that all the keys that it needs are there.
func (r Recovery) faultsOf(t *rules.Transaction, s *object.Stored) (faults []error) {
	if err := directory.CheckCompiles(s); err != nil {
		faults = append(faults, err)
	}
	if s.Hidden.Secret != nil {
		if _, err := r.sealer.Open(s.Hidden.Secret, sealContext(s.ID())); err != nil {
			faults = append(faults, err)
		}
	}
	for _, key := range neededKeys(s) {
		item, err := t.Get(key)
		if err != nil {
			faults = append(faults, err)
		} else if item.Revision == 0 {
			faults = append(faults, fmt.Errorf("%s is missing", key))
		}
	}
	return faults
}

// neededKeys returns an object's index keys, and the keys of the stored objects that it uses.
func neededKeys(s *object.Stored) (keys []string) {
	for _, key := range s.Indexes {
		keys = append(keys, key)
		rest, isUse := strings.CutPrefix(key, object.UsePrefix)
		kind, rest, _ := strings.Cut(rest, "/")
		escapedID, _, _ := strings.Cut(rest, "/")
		isBuiltIn := kind == object.Roles.Name && object.IsBuiltInRole(escapedID)
		if isUse && !isBuiltIn {
			id, _ := url.PathUnescape(escapedID) // a damaged id is then missing
			keys = append(keys, object.KeyPrefix+kind+"/"+id)
		}
	}
	return keys
}
