package grpcapi

import (
	"math"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// contextOf returns a context as decoding its JSON would, or nil if there is none.
func contextOf(s *structpb.Struct) (map[string]any, error) {
	if s == nil {
		return nil, nil
	}
	const contextDepth = 2 // the request is the first level
	return objectOf(s, contextDepth)
}

func objectOf(s *structpb.Struct, depth int) (map[string]any, error) {
	object := make(map[string]any, len(s.GetFields()))
	for name, field := range s.GetFields() {
		value, err := valueOf(field, depth)
		if err != nil {
			return nil, err
		}
		object[name] = value
	}
	return object, nil
}

func listOf(l *structpb.ListValue, depth int) ([]any, error) {
	list := make([]any, len(l.GetValues()))
	for i, element := range l.GetValues() {
		value, err := valueOf(element, depth)
		if err != nil {
			return nil, err
		}
		list[i] = value
	}
	return list, nil
}

// valueOf converts a value whose container is at depth.
func valueOf(v *structpb.Value, depth int) (any, error) {
	isContainer := v.GetStructValue() != nil || v.GetListValue() != nil
	if isContainer && depth >= strictjson.MaxDepth {
		return nil, api.Errorf(api.InvalidRequest,
			"context exceeds the nesting limit of %d levels", strictjson.MaxDepth)
	}
	switch kind := v.GetKind().(type) {
	case *structpb.Value_NumberValue:
		return numberOf(kind.NumberValue)
	case *structpb.Value_StructValue:
		return objectOf(kind.StructValue, depth+1)
	case *structpb.Value_ListValue:
		return listOf(kind.ListValue, depth+1)
	default:
		return v.AsInterface(), nil
	}
}

// numberOf returns an int64 for an integer. Protobuf has only a float64, which rounds large
// integers. Those are refused, or a policy would compare a number that the client did not mean.
func numberOf(n float64) (any, error) {
	const minRounded = 1 << 53
	if math.IsNaN(n) || math.Abs(n) >= minRounded {
		return nil, api.Errorf(api.InvalidRequest,
			"a number in context is not finite, or so large that it may have been rounded; send it as a string")
	}
	if n == math.Trunc(n) {
		return int64(n), nil
	}
	return n, nil
}
