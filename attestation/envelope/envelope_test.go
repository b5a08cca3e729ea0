package envelope

import (
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"strings"
	"testing"
)

func TestReportDataIsOverCanonicalJSON(t *testing.T) {
	binding, err := Bind([]byte(`{ "tee-pubkey": {"y": "\u00e9", "x": "<&>"},` + "\n" + `"nonce": "a\/b+" }`))
	if err != nil {
		t.Fatal(err)
	}
	canonical := []byte(`{"nonce":"a/b+","tee-pubkey":{"x":"<&>","y":"é"}}`)
	if got, want := fmt.Sprintf("%x", binding.ReportData()), fmt.Sprintf("%x", sha512.Sum384(canonical))+strings.Repeat("00", 16); got != want {
		t.Errorf("ReportData = %s, want %s", got, want)
	}
	if got, want := binding.TextReportData(), fmt.Sprintf("%x", sha256.Sum256(canonical)); string(got[:]) != want {
		t.Errorf("TextReportData = %s, want %s", got, want)
	}
	if _, err := Bind([]byte(`{"nonce":"a","nonce":"b"}`)); err == nil || !strings.Contains(err.Error(), "duplicate") {
		t.Errorf("two nonces: got %v", err)
	}
}
