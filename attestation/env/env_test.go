package env

import (
	"encoding/base64"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func TestSpell(t *testing.T) {
	raw := []byte(strings.Repeat("\xfb\xff\x01", 16))
	digest := strings.Repeat("fbff01", 16)
	image := "sha256:" + digest[:64]
	for _, c := range []struct {
		path, given, want string
		err               error
	}{
		{path: "measurement", given: digest, want: digest},
		{path: "measurement", given: " 0X" + strings.ToUpper(digest) + "\n", want: digest},
		{path: "measurement", given: base64.StdEncoding.EncodeToString(raw), want: digest},
		{path: "measurement", given: base64.RawURLEncoding.EncodeToString(raw), want: digest},
		{path: "measurement", given: "0x12AB", want: "12ab", err: ErrDigestLength},
		{path: "measurement", given: "latest", want: "latest", err: ErrNotDigest},
		{path: "measurement", given: "", want: "", err: ErrNotDigest},
		{path: "tdx.rtmr3", given: strings.Repeat("A", 64), want: strings.Repeat("0", 96)},
		{path: "tdx.rtmr3", given: digest[:64], want: digest[:64], err: ErrDigestLength},
		{path: "snp.host_data", given: base64.StdEncoding.EncodeToString(raw[:32]), want: digest[:64]},
		{path: "snp.policy", given: "0x30000", want: "0000000000030000"},
		{path: "image_digest", given: strings.ToUpper(image), want: image},
		{path: "image_digest", given: "0x" + digest[:64], want: image},
		{path: "image_digest", given: "nginx:latest", want: "nginx:latest", err: ErrNotDigest},
		{path: "tee_type", given: "sev-snp", want: "SNP"},
		{path: "tee_type", given: "Tdx", want: "TDX"},
		{path: "tee_type", given: "TXD", want: "TXD", err: ErrUnknownValue},
		{path: "tcb_status", given: "Outdated", want: "Outdated", err: ErrUnknownValue},
		{path: "risks", given: "unpinned", want: "unpinned", err: ErrUnknownValue},
		{path: "owner", given: "0xAB", want: "0xAB"},
	} {
		got, err := Lookup(c.path).Spell(c.given)
		if got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s %q: got %q, %v; want %q, %v", c.path, c.given, got, err, c.want, c.err)
		}
	}
}

func fromJSON(t *testing.T, text string) (*Env, error) {
	t.Helper()
	var object map[string]any
	if err := strictjson.Unmarshal([]byte(text), &object); err != nil {
		t.Fatal(err)
	}
	return FromClaims(object)
}

func TestFromClaims(t *testing.T) {
	got, err := fromJSON(t, `{"tee_type":"tdx","measurement":"0x12AB","debug":false,"owner":null,"advisory_ids":[],
		"rack":"r7","claims":{"row":2},"tdx":{"version":4,"odd":true}}`)
	want := &Env{
		TEEType:     "TDX",
		Measurement: "12ab",
		Debug:       new(false),
		AdvisoryIDs: []string{},
		TDX:         TDX{Version: new(int64(4))},
		Claims:      map[string]any{"rack": "r7", "row": int64(2), "tdx": map[string]any{"odd": true}},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for text, want := range map[string]string{
		`{"debug":"false"}`:        "debug must be true or false",
		`{"measurement":1234}`:     "measurement must be a string",
		`{"measurement":"latest"}`: "not a digest",
		`{"tdx":"x"}`:              "tdx must be an object",
		`{"tdx.rtmr0":"00"}`:       "nested objects",
		`{"snp":{"vmpl":0.5}}`:     "snp.vmpl must be a whole number",
		`{"advisory_ids":[1]}`:     "each of advisory_ids must be a string",
		`{"a":1,"claims":{"a":2}}`: "both beside claims and in it",
	} {
		if _, err := fromJSON(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

// Each claim of the table must read and write the field that has its path in
// JSON, and each field must have a claim.
func TestTableMatchesTheStruct(t *testing.T) {
	samples := map[Kind]any{
		String:  "x",
		Bool:    false,
		Number:  int64(0),
		Strings: []any{"debug"},
		Objects: []any{map[string]any{}},
		Object:  map[string]any{},
	}
	samples[Time], _ = Lookup("attested_at").Parse("2026-01-01T00:00:00Z")
	for _, claim := range Claims() {
		e := new(Env)
		if claim.Value(e) != nil || claim.Value(nil) != nil {
			t.Errorf("%s is present in an empty Env", claim.path)
		}
		claim.set(e, samples[claim.kind])
		encoded, _ := strictjson.Marshal(e)
		nested := `{"` + strings.ReplaceAll(claim.path, ".", `":{"`) + `":`
		if !strings.HasPrefix(string(encoded), nested) || !reflect.DeepEqual(claim.Value(e), samples[claim.kind]) {
			t.Errorf("%s is stored as %s and read as %v", claim.path, encoded, claim.Value(e))
		}
	}
	var visit func(prefix string, of reflect.Type)
	visit = func(prefix string, of reflect.Type) {
		for field := range of.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			switch {
			case Lookup(prefix+name) != nil:
			case !IsGroup(prefix + name):
				t.Errorf("%s%s has no claim", prefix, name)
			case field.Type.Kind() == reflect.Struct:
				visit(prefix+name+".", field.Type)
			}
		}
	}
	visit("", reflect.TypeFor[Env]())
}

func TestWorseTCB(t *testing.T) {
	for _, c := range []struct{ a, b, want string }{
		{a: UpToDate, b: OutOfDate, want: OutOfDate},
		{a: "SWHardeningNeeded", b: UpToDate, want: "SWHardeningNeeded"},
		{a: UpToDate, b: "Novel", want: Revoked},
	} {
		if got := WorseTCB(c.a, c.b); got != c.want {
			t.Errorf("WorseTCB(%s, %s) = %s, want %s", c.a, c.b, got, c.want)
		}
	}
}
