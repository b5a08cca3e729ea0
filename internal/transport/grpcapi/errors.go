package grpcapi

import (
	"context"
	"errors"
	"net/http"

	"connectrpc.com/connect"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
	pb "github.com/vouchsafe-sts/vouchsafe/sts/proto/vouchsafe/v1"
)

var codesByStatus = map[int]connect.Code{
	http.StatusBadRequest:          connect.CodeInvalidArgument,
	http.StatusUnauthorized:        connect.CodeUnauthenticated,
	http.StatusForbidden:           connect.CodePermissionDenied,
	http.StatusNotFound:            connect.CodeNotFound,
	http.StatusConflict:            connect.CodeFailedPrecondition,
	http.StatusTooManyRequests:     connect.CodeResourceExhausted,
	http.StatusServiceUnavailable:  connect.CodeUnavailable,
	http.StatusInternalServerError: connect.CodeInternal,
}

// translateErrors gives each error the message and code that it would have over HTTP.
func translateErrors(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, req connect.AnyRequest) (connect.AnyResponse, error) {
		answer, err := next(ctx, req)
		if err == nil || ctx.Err() != nil { // the library reports a canceled call itself
			return answer, err
		}
		refusal, status := callOf(ctx).Refuse(err)
		return nil, rpcError(refusal, status)
	}
}

func rpcError(refusal *api.Error, httpStatus int) error {
	code, known := codesByStatus[httpStatus]
	if !known {
		code = connect.CodeUnknown
	}
	failure := connect.NewError(code, errors.New(refusal.Message))
	failure.Meta().Set("Vouchsafe-Code", string(refusal.Code))
	detail, err := connect.NewErrorDetail(&pb.Refusal{
		Code:       string(refusal.Code),
		DecisionId: refusal.DecisionID,
		Risks:      refusal.Risks,
		RetryAfter: uint32(refusal.RetryAfter),
	})
	if err == nil {
		failure.AddDetail(detail)
	}
	return failure
}

// Exhausted wraps a refusal to read a body, so that a call ends with the code resource_exhausted.
func Exhausted(refusal error) error {
	return connect.NewError(connect.CodeResourceExhausted, refusal)
}
