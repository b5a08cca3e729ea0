package textfile

import (
	"testing"

	"golang.org/x/text/encoding/unicode"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestEveryEncodingDecodesToTheSameText(t *testing.T) {
	const (
		want    = "owner == \"Zürich\"\n"
		windows = "owner == \"Zürich\"\r\n"
	)
	saved := []string{want, windows, "\uFEFF" + windows, "owner == \"Zürich\"\r"}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			saved = append(saved, Must(unicode.UTF16(order, mark).NewEncoder().String(windows)))
		}
	}
	for _, data := range saved {
		got, err := Decode([]byte(data))
		if err != nil || string(got) != want {
			t.Errorf("Decode(%q) = %q, %v; want %q", data, got, err, want)
		}
	}
}

func TestAnUnknownEncodingIsRefused(t *testing.T) {
	_, err := Decode([]byte("a\nZ\xfcrich"))
	WantError(t, err, "line 2 is not UTF-8")
}

func TestYAMLConvertsToJSON(t *testing.T) {
	for _, c := range []struct{ name, yaml, want string }{
		{
			name: "only plain numbers stay numbers",
			yaml: "a: [0x12AB, 0012, 12e4, 123456789012345678901234567890, " +
				"12, -1.5, '7', true, no, ~, 2027-06-01T00:00:00Z]\n---\n",
			want: `{"a":["0x12AB","0012","12e4","123456789012345678901234567890",` +
				`12,-1.5,"7",true,"no",null,"2027-06-01T00:00:00Z"]}`,
		},
		{
			name: "an alias is expanded, and a quoted ! is kept",
			yaml: "a: &x {b: '!c'}\nd: *x",
			want: `{"a":{"b":"!c"},"d":{"b":"!c"}}`,
		},
	} {
		got, err := ToJSON([]byte(c.yaml))
		if err != nil || string(got) != c.want {
			t.Errorf("%s: got %s, %v; want %s", c.name, got, err, c.want)
		}
	}
}

func TestAmbiguousYAMLIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"when: a\nwhen: b":              `line 2: the key "when" is a duplicate`,
		"when: !env.debug && true":      "put the value in quotes",
		"when: !env.debug":              "put the value in quotes",
		"when: ! env.debug":             "put the value in quotes",
		"when: ! (env.debug || true)":   "put the value in quotes",
		"effect: Allow\n---\neffect: x": "more than one YAML document",
		"a: &a [*a]":                    "nests too deeply",
		"# nothing":                     "it is empty",
	} {
		_, err := ToJSON([]byte(text))
		WantError(t, err, want)
	}
}
