package textfile

import (
	"testing"

	"golang.org/x/text/encoding/unicode"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestDecode(t *testing.T) {
	const want, windows = "owner == \"Zürich\"\n", "owner == \"Zürich\"\r\n"
	saved := []string{want, windows, "\uFEFF" + windows, "owner == \"Zürich\"\r"}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			saved = append(saved, Must(unicode.UTF16(order, mark).NewEncoder().String(windows)))
		}
	}
	for _, data := range saved {
		if got, err := Decode([]byte(data)); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", data, got, err)
		}
	}
	_, err := Decode([]byte("a\nZ\xfcrich"))
	WantError(t, err, "line 2 is not UTF-8")
}

func TestToJSON(t *testing.T) {
	for text, want := range map[string]string{
		"a: [0x12AB, 0012, 12e4, 123456789012345678901234567890, 12, -1.5, '7', true, no, ~, 2027-06-01T00:00:00Z]\n---\n": `{"a":["0x12AB","0012","12e4","123456789012345678901234567890",12,-1.5,"7",true,"no",null,"2027-06-01T00:00:00Z"]}`,
		"a: &x {b: '!c'}\nd: *x": `{"a":{"b":"!c"},"d":{"b":"!c"}}`,
	} {
		if got, err := ToJSON([]byte(text)); err != nil || string(got) != want {
			t.Errorf("%s: got %s, %v", text, got, err)
		}
	}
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
