package httpapi

import (
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func (s *server) searchAudit(r *request) (any, error) {
	query, err := r.query()
	if err != nil {
		return nil, err
	}
	return s.AuditQuery.Search(r.ctx, r.caller, query)
}

// only returns the value of the one parameter that a route has.
func (r *request) only(name string) (string, error) {
	query, err := r.query()
	for _, given := range slices.Sorted(maps.Keys(query)) {
		if given != name {
			return "", api.Errorf(api.InvalidRequest, "unknown parameter %.64q%s", given, suggest.HintOrList(given, []string{name}))
		}
	}
	return query.Get(name), err
}

func (s *server) denials(r *request) (any, error) {
	since, err := r.only("since")
	if err != nil {
		return nil, err
	}
	return s.AuditQuery.Denials(r.ctx, r.caller, since)
}

func (s *server) access(r *request) (any, error) {
	action, err := r.only("action")
	if err != nil {
		return nil, err
	}
	return s.Registry.Access(r.ctx, r.caller, r.id(), action)
}
