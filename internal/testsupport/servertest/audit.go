package servertest

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// AuditText returns the audit log in a data folder.
func AuditText(dataDir string) (text string) {
	for _, file := range testkit.Must(filepath.Glob(filepath.Join(dataDir, server.AuditDir, "*.jsonl"))) {
		text += string(testkit.Must(os.ReadFile(file)))
	}
	return text
}

// Record returns the audit record of an answer.
func (s *Server) Record(a Answer) sts.Record {
	s.tb.Helper()
	for line := range strings.Lines(AuditText(s.Path())) {
		var record sts.Record
		err := json.Unmarshal([]byte(line), &record)
		if err == nil && record.ID == a.Body["decision_id"] {
			return record
		}
	}
	s.tb.Fatalf("no audit record for %s", a.Raw)
	return sts.Record{}
}
