package grpcapi

import (
	"errors"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
)

// maxMessageDepth is generous: each level of a context counts twice or more, and its own limit is checked later.
const maxMessageDepth = 200

// A jsonCodec spells fields as the HTTP API does, and does not leave out "allowed": false.
type jsonCodec string

func (c jsonCodec) Name() string { return string(c) }

func (jsonCodec) Marshal(message any) ([]byte, error) {
	options := protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}
	return options.Marshal(message.(proto.Message))
}

func (jsonCodec) Unmarshal(data []byte, message any) error {
	options := protojson.UnmarshalOptions{DiscardUnknown: true, RecursionLimit: maxMessageDepth}
	if err := options.Unmarshal(data, message.(proto.Message)); err != nil {
		// The library's error would quote the value, which may be a token.
		return errors.New("the JSON is malformed, has a member twice, or has a value of the wrong type")
	}
	return nil
}
