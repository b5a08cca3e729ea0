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
	return objectOf(s, 2) // the request is the first level
}

func objectOf(s *structpb.Struct, depth int) (object map[string]any, err error) {
	object = make(map[string]any, len(s.GetFields()))
	for name, value := range s.GetFields() {
		if object[name], err = valueOf(value, depth); err != nil {
			return nil, err
		}
	}
	return object, nil
}

func valueOf(v *structpb.Value, depth int) (_ any, err error) {
	if depth >= strictjson.MaxDepth && (v.GetStructValue() != nil || v.GetListValue() != nil) {
		return nil, api.Errorf(api.InvalidRequest, "context exceeds the nesting limit of %d levels", strictjson.MaxDepth)
	}
	switch kind := v.GetKind().(type) {
	case *structpb.Value_NumberValue:
		n := kind.NumberValue
		if math.IsNaN(n) || math.Abs(n) >= 1<<53 {
			return nil, api.Errorf(api.InvalidRequest, "a number in context is not finite, or so large that it may have been rounded; send it as a string")
		} else if n == math.Trunc(n) {
			return int64(n), nil
		}
		return n, nil
	case *structpb.Value_StructValue:
		return objectOf(kind.StructValue, depth+1)
	case *structpb.Value_ListValue:
		list := make([]any, len(kind.ListValue.GetValues()))
		for i, element := range kind.ListValue.GetValues() {
			if list[i], err = valueOf(element, depth+1); err != nil {
				return nil, err
			}
		}
		return list, nil
	default:
		return v.AsInterface(), nil
	}
}
