package collateral_test

import (
	"encoding/hex"
	"net/url"
	"slices"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// Whatever is done to a file, what is taken from it says what the vendor signed.
func FuzzCollateral(f *testing.F) {
	roots := Must(Must(collateral.VendorRoots()).With(Simulator().Roots()...))
	originals := Simulator().Collateral()
	// read returns the items in the originals, with data in place of one of them.
	read := func(replaced int, data []byte) []collateral.Item {
		files := []collateral.File{{Data: data}}
		for i, original := range originals {
			if i != replaced {
				files = append(files, collateral.File{Data: original})
			}
		}
		store := collateral.NewStore(roots)
		store.Add(files...)
		return collateral.NewRefresher(store, collateral.Options{Now: NewClock().Now}).ItemsInMemory()
	}
	genuine := read(-1, nil)
	if len(genuine) < 4 {
		f.Fatalf("the simulator has only %v", genuine)
	}
	encodings := []func([]byte) string{
		func(data []byte) string { return string(data) },
		hex.EncodeToString,
		func(data []byte) string { return url.PathEscape(string(data)) },
	}
	SeedEdits(f, len(encodings)*len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		which := int(n) % len(originals)
		encode := encodings[int(n)/len(originals)%len(encodings)]
		for _, got := range read(which, Edited([]byte(encode(originals[which])), edits)) {
			if !slices.ContainsFunc(genuine, func(item collateral.Item) bool { return sameVersion(item, got) }) {
				t.Errorf("the store has %+v, which the vendor did not sign", got)
			}
		}
	})
}

func sameVersion(a, b collateral.Item) bool {
	sameDates := a.From.Equal(b.From) && a.Until.Equal(b.Until)
	return a.Name == b.Name && a.Evaluation == b.Evaluation && sameDates
}
