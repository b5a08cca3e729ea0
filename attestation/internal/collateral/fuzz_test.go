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
	roots, originals := Must(Must(collateral.VendorRoots()).With(Simulator().Roots()...)), Simulator().Collateral()
	read := func(n int, data []byte) (items []collateral.Item) {
		store, files := collateral.NewStore(roots), []collateral.File{{Data: data}}
		for i, original := range originals {
			if i != n {
				files = append(files, collateral.File{Data: original})
			}
		}
		store.Add(files...)
		return collateral.NewRefresher(store, collateral.Options{Now: NewClock().Now}).ItemsInMemory()
	}
	genuine := read(-1, nil)
	if len(genuine) < 4 {
		f.Fatalf("the simulator has only %v", genuine)
	}
	SeedEdits(f, 3*len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		which := int(n) % len(originals)
		forms := []string{string(originals[which]), hex.EncodeToString(originals[which]), url.PathEscape(string(originals[which]))}
		for _, got := range read(which, Edited([]byte(forms[int(n)/len(originals)%len(forms)]), edits)) {
			if !slices.ContainsFunc(genuine, func(it collateral.Item) bool {
				return it.Name == got.Name && it.From.Equal(got.From) && it.Until.Equal(got.Until) && it.Evaluation == got.Evaluation
			}) {
				t.Errorf("it holds %+v", got)
			}
		}
	})
}
