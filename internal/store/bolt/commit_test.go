package bolt

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAPanicFailsEveryCommitOfItsGroup(t *testing.T) {
	s := Must(Open(filepath.Join(t.TempDir(), "db"), func() time.Time { panic("damage") }))
	defer s.Close()
	waiting := &commit{Txn: store.Txn{Then: []store.Op{{Key: "a"}}}, done: make(chan struct{})}
	s.queue = append(s.queue, waiting)
	defer func() {
		if recover() == nil {
			t.Error("the panic was swallowed")
		}
		WantError(t, waiting.err, "panic")
		<-waiting.done
	}()
	_, _ = s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "b"}}})
}
