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
		path := filepath.Join(t.TempDir(), "db")
		clock := NewClock()
		s := Must(bolt.Open(path, clock.Now))
		t.Cleanup(func() { NoError(t, s.Close()) })
		reopen := func() store.Store {
			NoError(t, s.Close())
			s = Must(bolt.Open(path, clock.Now))
			return s
		}
		return storetest.Backend{Store: s, Wait: clock.Advance, Reopen: reopen}
	})
}

func TestALockedDatabaseIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	defer Must(bolt.Open(path, time.Now)).Close()
	_, err := bolt.Open(path, time.Now)
	WantError(t, err, "locked by another process")
}

// An intactFile is the content of an undamaged database, and the items in it.
type intactFile struct {
	content []byte
	items   []store.Item
}

func newIntactFile(t *testing.T) intactFile {
	path := filepath.Join(t.TempDir(), "db")
	s := Must(bolt.Open(path, time.Now))
	var ops []store.Op
	for i := range 200 {
		ops = append(ops, store.Op{
			Key:   fmt.Sprint("key", i),
			Value: bytes.Repeat([]byte("Deny"), 20),
			TTL:   time.Duration(i%2) * time.Hour,
		})
	}
	Must(s.Commit(t.Context(), store.Txn{Then: ops}))
	Must(s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "revocation"}}}))
	items := Must(s.Scan(t.Context(), "", "", 999))
	NoError(t, s.Close())
	return intactFile{content: Must(os.ReadFile(path)), items: items}
}

func (f intactFile) withFlippedBit(offset int) []byte {
	content := slices.Clone(f.content)
	content[offset] ^= 0x10
	return content
}

// openDamaged reports whether a damaged copy of the file is refused. The test fails unless
// the copy is either refused and left as it is, or has exactly the items of the intact file.
func (f intactFile) openDamaged(t *testing.T, damage string, content []byte) (refused bool) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "db")
	NoError(t, os.WriteFile(path, content, 0o600))
	s, err := bolt.Open(path, time.Now)
	if err != nil {
		if !strings.Contains(err.Error(), "corrupt") {
			t.Errorf("%s: the error does not say that the file is corrupt: %v", damage, err)
		}
		if !bytes.Equal(Must(os.ReadFile(path)), content) {
			t.Errorf("%s: the refused file was changed", damage)
		}
		return true
	}
	defer s.Close()
	got, err := s.Scan(t.Context(), "", "", 999)
	if !reflect.DeepEqual(got, f.items) {
		t.Errorf("%s: the file opened with other data, %d items (%v)", damage, len(got), err)
	}
	return false
}

func TestADamagedDatabaseIsRefused(t *testing.T) {
	intact := newIntactFile(t)
	pageSize := os.Getpagesize()
	for damage, content := range map[string][]byte{
		"empty":             nil,
		"text":              []byte("not a database"),
		"zeros":             make([]byte, len(intact.content)),
		"cut short":         intact.content[:5*pageSize],
		"the first header":  intact.withFlippedBit(70),
		"the second header": intact.withFlippedBit(pageSize + 70),
		"a value":           bytes.ReplaceAll(intact.content, []byte("Deny"), []byte("Dent")),
	} {
		if !intact.openDamaged(t, damage, content) {
			t.Errorf("%s: not refused", damage)
		}
	}
}

// Damage is either refused, with the file left as it is, or lies where no data is.
func TestDamageNeverChangesWhatIsRead(t *testing.T) {
	const (
		metaPages        = 2
		kindOffset       = 8
		branchKind       = 1
		firstChildOffset = 24
	)
	intact := newIntactFile(t)
	pageSize := os.Getpagesize()
	random := rand.New(rand.NewPCG(3, 4))
	for page := metaPages; page < len(intact.content)/pageSize; page++ {
		start := page * pageSize
		if intact.content[start+kindOffset] == branchKind {
			cyclic := slices.Clone(intact.content)
			cyclic[start+firstChildOffset] = byte(page)
			intact.openDamaged(t, fmt.Sprintf("page %d links to itself", page), cyclic)
		}
		// The fixed offsets are in the page's header and its first element.
		for _, offset := range []int{0, 8, 10, 15, 16, 20, 24, 28, random.IntN(pageSize)} {
			intact.openDamaged(t, fmt.Sprintf("byte %d of page %d", offset, page), intact.withFlippedBit(start+offset))
		}
	}
}
