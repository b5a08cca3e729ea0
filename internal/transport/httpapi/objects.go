package httpapi

import (
	"encoding/json"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// objects handles the routes of one kind.
type objects struct {
	registry *iam.Registry
	kind     *iam.Kind
}

func (o objects) create(r *request) (any, error) {
	entry, err := o.registry.Create(r.ctx, r.caller, o.kind, r.body, r.id())
	if err != nil {
		return nil, err
	}
	return o.saved(r, entry), nil
}

func (o objects) saved(r *request, entry *iam.Entry) any {
	r.setHeader("ETag", entry.ETag)
	answer := map[string]any{o.kind.Member(): entry.JSON, "warnings": entry.Warnings}
	if entry.Secret != "" {
		answer["secret"] = entry.Secret
	}
	return answer
}

func (s *server) rotateAPIKey(r *request) (any, error) {
	rotation, err := decodeOptional[iam.Rotation](r)
	if err != nil {
		return nil, err
	}
	entry, err := s.Registry.RotateKey(r.ctx, r.caller, r.id(), rotation)
	if err != nil {
		return nil, err
	}
	return objects{kind: iam.APIKeys}.saved(r, entry), nil
}

func (o objects) list(r *request) (any, error) {
	query, err := r.query()
	if err != nil {
		return nil, err
	}
	page, err := o.registry.List(r.ctx, r.caller, o.kind, query)
	if err != nil {
		return nil, err
	}
	answer := map[string]any{o.kind.ListName(): page.Objects, "next_page_token": page.NextToken}
	if len(page.Warnings) > 0 {
		answer["warnings"] = page.Warnings
	}
	return answer, nil
}

func (o objects) get(r *request) (any, error) {
	entry, err := o.registry.Get(r.ctx, r.caller, o.kind, r.id())
	if err != nil {
		return nil, err
	}
	r.setHeader("ETag", entry.ETag)
	return entry.JSON, nil
}

func (o objects) update(change changeFunc) func(*request) (any, error) {
	return func(r *request) (any, error) {
		entry, err := change(r.ctx, r.caller, o.target(r), r.body)
		if err != nil {
			return nil, err
		}
		r.setHeader("ETag", entry.ETag)
		var members map[string]json.RawMessage
		if err := strictjson.UnmarshalOwn(entry.JSON, &members); err != nil {
			return nil, err
		}
		members["warnings"], err = strictjson.Marshal(entry.Warnings)
		return members, err
	}
}

func (o objects) delete(r *request) (any, error) {
	return nil, o.registry.Delete(r.ctx, r.caller, o.target(r))
}

func (o objects) target(r *request) iam.Target {
	return iam.Target{Kind: o.kind, ID: r.id(), IfMatch: r.header("If-Match")}
}
