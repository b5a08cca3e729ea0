package attestation

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func isJWT(token string) bool { return strings.Count(token, ".") == 2 }

// decodeBase64 takes either alphabet, with or without padding and line breaks.
func decodeBase64(text string) ([]byte, error) {
	text = strings.TrimRight(strings.TrimSpace(text), "=")
	if data, err := base64.RawStdEncoding.DecodeString(text); err == nil {
		return data, nil
	}
	return base64.RawURLEncoding.DecodeString(text)
}

func splitObject(document []byte) (map[string]json.RawMessage, error) {
	var fields map[string]json.RawMessage
	if err := strictjson.Unmarshal(document, &fields); err != nil {
		return nil, malformed(err)
	}
	if fields == nil {
		return nil, fmt.Errorf("%w: the JSON must be an object", ErrMalformed)
	}
	return fields, nil
}

func malformed(err error) error {
	return fmt.Errorf("%w: %w", ErrMalformed, err)
}
