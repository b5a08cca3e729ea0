package httpapi

import (
	"context"
	"mime"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file makes handlers of the core's methods, by their signatures.

// withCaller adapts a method that takes only the caller.
func withCaller[Out any](method func(context.Context, sts.Caller) (Out, error)) handler {
	return func(r *request) (any, error) { return method(r.ctx, r.caller) }
}

// withID adapts a method that takes the id in the path.
func withID[Out any](method func(context.Context, sts.Caller, string) (Out, error)) handler {
	return func(r *request) (any, error) { return method(r.ctx, r.caller, r.id()) }
}

// withJSON adapts a method that takes the body. Unknown fields are ignored.
func withJSON[In, Out any](method func(context.Context, sts.Caller, In) (Out, error)) handler {
	return func(r *request) (any, error) {
		in, err := decode[In](r)
		if err != nil {
			return nil, err
		}
		return method(r.ctx, r.caller, in)
	}
}

// withKnownJSON is [withJSON] for a body in which a misspelt field would do harm. See [decodeKnown].
func withKnownJSON[In, Out any](method func(context.Context, sts.Caller, In) (Out, error)) handler {
	return func(r *request) (any, error) {
		in, err := decodeKnown[In](r)
		if err != nil {
			return nil, err
		}
		return method(r.ctx, r.caller, in)
	}
}

// withoutResult is [withKnownJSON] for a method that only succeeds or fails.
func withoutResult[In any](method func(context.Context, sts.Caller, In) error) handler {
	return withIDAndJSON(func(ctx context.Context, caller sts.Caller, _ string, in In) error {
		return method(ctx, caller, in)
	})
}

// withIDAndJSON is [withoutResult] for a method that also takes the id in the path.
func withIDAndJSON[In any](method func(context.Context, sts.Caller, string, In) error) handler {
	return func(r *request) (any, error) {
		in, err := decodeKnown[In](r)
		if err != nil {
			return nil, err
		}
		return nil, method(r.ctx, r.caller, r.id(), in)
	}
}

// requireJSON refuses any other Content-Type, for routes whose standard says to.
func requireJSON(handle handler) handler {
	return func(r *request) (any, error) {
		contentType, _, _ := mime.ParseMediaType(r.header("Content-Type")) // it is empty if it cannot be parsed
		if contentType != "application/json" {
			return nil, api.Errorf(api.InvalidRequest, "Content-Type must be application/json")
		}
		return handle(r)
	}
}
