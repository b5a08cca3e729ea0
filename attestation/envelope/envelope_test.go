package envelope

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestReportDataIsOverCanonicalJSON(t *testing.T) {
	binding, err := Bind([]byte(`{ "tee-pubkey": {"y": "\u00e9", "x": "<&>"},` + "\n" + `"nonce": "a\/b+" }`))
	if err != nil {
		t.Fatal(err)
	}
	canonical := []byte(`{"nonce":"a/b+","tee-pubkey":{"x":"<&>","y":"é"}}`)
	digest := sha512.Sum384(canonical)
	padded := slices.Concat(digest[:], make([]byte, 16))
	if got := binding.ReportData(); !bytes.Equal(got[:], padded) {
		t.Errorf("ReportData = %x, want %x", got, padded)
	}
	text := fmt.Sprintf("%x", sha256.Sum256(canonical))
	if got := binding.TextReportData(); string(got[:]) != text {
		t.Errorf("TextReportData = %s, want %s", got, text)
	}
}

func TestRuntimeDataWithTwoNoncesIsRefused(t *testing.T) {
	_, err := Bind([]byte(`{"nonce":"a","nonce":"b"}`))
	if err == nil || !strings.Contains(err.Error(), "duplicate") {
		t.Errorf("got %v, want an error about the duplicate", err)
	}
}
