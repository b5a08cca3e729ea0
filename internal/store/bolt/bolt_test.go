package bolt_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/storetest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Backend {
		path, clock := filepath.Join(t.TempDir(), "db"), NewClock()
		s := Must(bolt.Open(path, clock.Now))
		t.Cleanup(func() { NoError(t, s.Close()) })
		return storetest.Backend{Store: s, Wait: clock.Advance, Reopen: func() store.Store {
			NoError(t, s.Close())
			s = Must(bolt.Open(path, clock.Now))
			return s
		}}
	})
}

func TestALockedDatabaseIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	defer Must(bolt.Open(path, time.Now)).Close()
	_, err := bolt.Open(path, time.Now)
	WantError(t, err, "locked by another process")
}

// Damage is either refused, with the file left as it is, or lies where no data is.
func TestDamageNeverChangesWhatIsRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	s := Must(bolt.Open(path, time.Now))
	var ops []store.Op
	for i := range 200 {
		ops = append(ops, store.Op{Key: fmt.Sprint("key", i), Value: bytes.Repeat([]byte("Deny"), 20), TTL: time.Duration(i%2) * time.Hour})
	}
	Must(s.Commit(t.Context(), store.Txn{Then: ops}))
	Must(s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "revocation"}}}))
	want := Must(s.Scan(t.Context(), "", "", 999))
	NoError(t, s.Close())
	sound, page := Must(os.ReadFile(path)), os.Getpagesize()

	refused := func(name string, content []byte) bool {
		damaged := filepath.Join(t.TempDir(), "db")
		NoError(t, os.WriteFile(damaged, content, 0o600))
		s, err := bolt.Open(damaged, time.Now)
		if err == nil {
			defer s.Close()
			if got, err := s.Scan(t.Context(), "", "", 999); !reflect.DeepEqual(got, want) {
				t.Errorf("%s: opened with %d items (%v)", name, len(got), err)
			}
		} else if !strings.Contains(err.Error(), "corrupt") || !bytes.Equal(Must(os.ReadFile(damaged)), content) {
			t.Errorf("%s: %v, or the file was changed", name, err)
		}
		return err != nil
	}
	flipped := func(i int) []byte {
		content := slices.Clone(sound)
		content[i] ^= 0x10
		return content
	}
	for name, content := range map[string][]byte{
		"empty": nil, "text": []byte("not a database"), "zeros": make([]byte, len(sound)), "cut short": sound[:5*page],
		"the first header": flipped(70), "the second header": flipped(page + 70), "a value": bytes.ReplaceAll(sound, []byte("Deny"), []byte("Dent")),
	} {
		if !refused(name, content) {
			t.Errorf("%s: not refused", name)
		}
	}
	random := rand.New(rand.NewPCG(3, 4))
	for p := 2; p < len(sound)/page; p++ {
		if sound[p*page+8] == 1 { // a branch, which now leads to itself
			circle := slices.Clone(sound)
			circle[p*page+24] = byte(p)
			refused(fmt.Sprint("a circle on page ", p), circle)
		}
		for _, offset := range []int{0, 8, 10, 15, 16, 20, 24, 28, random.IntN(page)} { // the page's header and first element
			refused(fmt.Sprintf("byte %d of page %d", offset, p), flipped(p*page+offset))
		}
	}
}
