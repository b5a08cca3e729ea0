package textfile

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// yamlPolicy finds a top-level key of a policy, which no expression has at the start of a line.
var yamlPolicy = regexp.MustCompile(`(?m)^(statements|version) *:`)

// Policy returns JSON, YAML or a bare expression as the API takes it. The file's extension may be empty.
func Policy(text []byte, extension string) (json.RawMessage, error) {
	trimmed := bytes.TrimSpace(text)
	looksLikeObject := bytes.HasPrefix(trimmed, []byte("{")) && extension != ".expr"
	switch {
	case extension == ".json", looksLikeObject, json.Valid(trimmed):
		return trimmed, strictjson.Unmarshal(text, new(any))
	case extension == ".yaml", extension == ".yml", yamlPolicy.Match(text):
		return ToJSON(text)
	default:
		return strictjson.Marshal(strings.TrimRight(string(text), " \t\n"))
	}
}
