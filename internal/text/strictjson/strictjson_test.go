package strictjson

import (
	"bytes"
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"
)

func TestAmbiguousOrMistypedJSONIsRefused(t *testing.T) {
	type statement struct {
		When  string         `json:"when"`
		Count uint8          `json:"count"`
		Extra map[string]any `json:"extra"`
	}
	for input, want := range map[string]string{
		`{"when":"a","when":"b"}`:              `duplicate JSON member "when"`,
		`{"extra":{"a":[{"b":1,"b":2}]}}`:      `duplicate JSON member "extra.a[0].b"`,
		`{"when":"a","wh\u0065n":"b"}`:         `duplicate JSON member "when"`,
		`{"wen":"a"}`:                          `unknown member "wen"; did you mean "when"?`,
		`{"When":"a"}`:                         `unknown member "When"`,
		`{"when":1}`:                           "when must be a string",
		`{"count":256}`:                        "count must be a whole number from 0 to 255",
		`{"extra":{"n":18446744073709551616}}`: "does not fit in 64 bits",
		`{"extra":{"n":1e20}}`:                 "does not fit in 64 bits",
		`{"extra":{"n":1e999}}`:                "does not fit in 64 bits",
		`{"when":"a"} {}`:                      "invalid JSON at line 1, column 14",
		"{\"when\":\"\xff\"}":                  "invalid UTF-8",
		`{"extra":{"a":[1,`:                    "cut short",
		``:                                     "empty",
		`[]`:                                   "the JSON must be an object",
		strings.Repeat("[", MaxDepth+1):        "nesting limit of 64",
	} {
		err := UnmarshalKnown([]byte(input), new(statement))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", input, err, want)
		}
	}
}

func TestBracketsInStringsAreNotNesting(t *testing.T) {
	var got string
	text := `\"` + strings.Repeat("[", 2*MaxDepth)
	err := Unmarshal([]byte(`"`+text+`"`), &got)
	if err != nil || got != text[1:] {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestNumbersStayExact(t *testing.T) {
	var got any
	input := `[9007199254740993, 9007199254740993.0, 18446744073709551615, -9223372036854775808, 0.5, 1e30]`
	want := []any{
		int64(9007199254740993), int64(9007199254740993), uint64(math.MaxUint64), int64(math.MinInt64), 0.5, 1e30,
	}
	for range 2 { // the second round reads our own output
		err := Unmarshal([]byte(input), &got)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("a number in %s changed: got %#v, %v", input, got, err)
		}
		encoded, err := Marshal(got)
		if err != nil {
			t.Fatal(err)
		}
		input = string(encoded)
	}
}

func TestSizeIsTheCompactLength(t *testing.T) {
	for _, input := range []string{`{}`, `[]`, `{"a":[1,true,null,"é"],"b":{"c":-2.5}}`} {
		var v any
		err := Unmarshal([]byte(input), &v)
		if err != nil || Size(v) != len(input) {
			t.Errorf("%s: size %d, error %v", input, Size(v), err)
		}
	}
}

// FuzzPlain checks that the shortcuts for plain text read and write as the library does.
func FuzzPlain(f *testing.F) {
	for _, seed := range []string{
		` { "token" : "abcdefghijklmnop.q", "action":"", "context": {"a": [1, "],\"", {}]}, "n": 1, "x": null } `,
		`{"token": "a", "token": "b"}`,
		`{"token": "a", "\u0074oken": "b"}`,
		`{"token": "abcdefgh\u00e9é", "action": null}`,
		`{"x": 1, "x": 2}`,
		`{"token": "a",}`,
		`{"x": 1]}`,
		`{"token": "a"} {}`,
		`{"x": ` + strings.Repeat("[", 64) + strings.Repeat("]", 64) + `}`,
	} {
		f.Add([]byte(seed))
	}
	type request struct {
		Token   string         `json:"token"`
		Action  string         `json:"action,omitzero"`
		Context map[string]any `json:"context"`
		N       int            `json:"n"`
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var got, want request
		err := Unmarshal(data, &got)
		wantErr := checkDepth(data)
		if wantErr == nil {
			wantErr = UnmarshalOwn(data, &want)
		}
		if fmt.Sprint(err) != fmt.Sprint(wantErr) {
			t.Errorf("the error is %v, and the library's is %v", err, wantErr)
		}
		if err == nil && !reflect.DeepEqual(got, want) {
			t.Errorf("decoded %+v, and the library %+v", got, want)
		}

		var m Members
		m.Always("", string(data))
		wantText, _ := Marshal(string(data)) // any string can be encoded
		if !bytes.Equal(m.Out, wantText) {
			t.Errorf("wrote %s, and the library %s", m.Out, wantText)
		}
	})
}
