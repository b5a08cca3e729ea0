package audit

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func sessionNames(t *testing.T, dir string) (names []string) {
	for line := range strings.Lines(string(Must(os.ReadFile(filepath.Join(dir, segmentName))))) {
		var r sts.Record
		NoError(t, json.Unmarshal([]byte(line), &r))
		names = append(names, r.SessionName)
	}
	return names
}

func TestATornLineIsDropped(t *testing.T) {
	const hostile = "a\n{\"allowed\":true}\u2028"
	for _, torn := range []string{"", `{"id":`, strings.Repeat("x", 200_000)} {
		dir := t.TempDir()
		log := Must(Open(dir))
		NoError(t, log.Write(&sts.Record{SessionName: hostile}, &sts.Record{SessionName: "b"}))
		Must(log.file.WriteString(torn))
		NoError(t, log.Close())
		WantError(t, log.Write(&sts.Record{}), "closed")

		log = Must(Open(dir))
		NoError(t, log.Write(&sts.Record{SessionName: "c"}))
		if got := sessionNames(t, dir); !slices.Equal(got, []string{hostile, "b", "c"}) {
			t.Errorf("the log holds %q", got)
		}
		NoError(t, log.Close())
	}
}

func TestAFullDiskIsAnError(t *testing.T) {
	if _, err := os.Stat("/dev/full"); err != nil {
		t.Skip("this system has no /dev/full")
	}
	dir := t.TempDir()
	NoError(t, os.Symlink("/dev/full", filepath.Join(dir, segmentName)))
	log := Must(Open(dir))
	defer log.Close()
	WantError(t, log.Write(&sts.Record{}), "no space left")
	WantError(t, log.Err(), "no space left")
}
