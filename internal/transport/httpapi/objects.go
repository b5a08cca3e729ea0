package httpapi

import (
	"context"
	"encoding/json"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// objectHandlers has the handlers of one kind of object.
type objectHandlers struct {
	registry *iam.Registry
	kind     *object.Kind
}

func (o objectHandlers) create(r *request) (any, error) {
	entry, err := o.registry.Create(r.ctx, r.caller, o.kind, r.body, r.id())
	if err != nil {
		return nil, err
	}
	return savedResponse(r, o.kind, entry), nil
}

// savedResponse sets the ETag, and returns the answer to a creation or a rotation.
func savedResponse(r *request, kind *object.Kind, entry *iam.Entry) any {
	r.setHeader("ETag", entry.ETag)
	answer := map[string]any{kind.JSONName(): entry.JSON, "warnings": entry.Warnings}
	if entry.Secret != "" {
		answer["secret"] = entry.Secret
	}
	return answer
}

func (s *server) rotateAPIKey(r *request) (any, error) {
	rotation, err := decodeKnown[iam.Rotation](r)
	if err != nil {
		return nil, err
	}
	entry, err := s.Registry.RotateKey(r.ctx, r.caller, r.id(), rotation)
	if err != nil {
		return nil, err
	}
	return savedResponse(r, object.APIKeys, entry), nil
}

func (o objectHandlers) list(r *request) (any, error) {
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

func (o objectHandlers) get(r *request) (any, error) {
	entry, err := o.registry.Get(r.ctx, r.caller, o.kind, r.id())
	if err != nil {
		return nil, err
	}
	r.setHeader("ETag", entry.ETag)
	return entry.JSON, nil
}

// A changeFunc replaces or patches an object.
type changeFunc func(context.Context, sts.Caller, iam.Target, []byte) (*iam.Entry, error)

// update answers with the changed object, to which it adds the field "warnings".
func (o objectHandlers) update(change changeFunc) handler {
	return func(r *request) (any, error) {
		entry, err := change(r.ctx, r.caller, o.target(r), r.body)
		if err != nil {
			return nil, err
		}
		r.setHeader("ETag", entry.ETag)
		var answer map[string]json.RawMessage
		if err := strictjson.UnmarshalOwn(entry.JSON, &answer); err != nil {
			return nil, err
		}
		warnings, err := strictjson.Marshal(entry.Warnings)
		if err != nil {
			return nil, err
		}
		answer["warnings"] = warnings
		return answer, nil
	}
}

func (o objectHandlers) delete(r *request) (any, error) {
	return nil, o.registry.Delete(r.ctx, r.caller, o.target(r))
}

func (o objectHandlers) target(r *request) iam.Target {
	return iam.Target{Kind: o.kind, ID: r.id(), IfMatch: r.header("If-Match")}
}
