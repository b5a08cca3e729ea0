package server

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/upgrade"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
)

// The levels of a finding.
const (
	LevelOK      = "ok"
	LevelWarning = "warning"
	LevelFault   = "fault"
)

// A Finding is the outcome of one check, and what to do about it.
type Finding struct {
	Area    string `json:"area"`
	Level   string `json:"level"`
	Finding string `json:"finding"`
	// Object is set if the finding is about a stored object.
	Object *upgrade.Location `json:"object,omitzero"`
}

// RunningServer asks the server that has locked the database for what the doctor would have read there.
type RunningServer struct {
	// KeysAndCollateral lists the signing keys and the vendors' collateral.
	KeysAndCollateral func() ([]keyring.Key, []attestation.Collateral, error)
	// Backup writes a backup. Every release has that route, so this also works before an upgrade.
	Backup func(io.Writer) error
}

// A doctor is one call of [Doctor].
type doctor struct {
	// Server has only the store open. Its store is nil if there is none that can be read.
	*Server
	running RunningServer

	// area is the name of the check that is under way.
	area     string
	findings []Finding

	// Earlier checks leave the rest for later ones.

	// verifierSettings are nil if they are not valid.
	verifierSettings *attestation.Config
	// locked is set if a running server has the database. runningKeys and runningCollateral are its answers.
	locked            bool
	runningKeys       []keyring.Key
	runningCollateral []attestation.Collateral
	// survey has the stored objects, once they have all been read.
	survey *upgrade.Survey
}

// Doctor checks an installation. It changes nothing, and calls nobody but the store and the running server.
func Doctor(ctx context.Context, c *config.Config, now func() time.Time, running RunningServer) []Finding {
	d := &doctor{
		Server:  &Server{config: c, now: now, log: slog.New(slog.DiscardHandler)},
		running: running,
	}
	defer func() { _ = d.Stop() }() // Nothing was written, so closing cannot lose anything.

	d.run("configuration", d.checkConfiguration)
	d.run("store", func() { d.checkStore(ctx) })
	d.run("clock", func() { d.checkClock(ctx) })
	d.run("keys", func() { d.checkKeys(ctx) })
	d.run("collateral", func() { d.checkCollateral(ctx) })
	d.run("upgrade", func() { d.checkUpgrade(ctx) })
	d.run("quotas", d.checkQuotas)
	return d.findings
}

// run runs the check of one area, and sees to it that the area has at least one finding.
func (d *doctor) run(area string, check func()) {
	d.area = area
	before := len(d.findings)
	check()
	if len(d.findings) == before {
		d.okf("nothing to mend")
	}
}

func (d *doctor) add(level, text string) {
	d.findings = append(d.findings, Finding{Area: d.area, Level: level, Finding: text})
}

func (d *doctor) okf(format string, args ...any) {
	d.add(LevelOK, fmt.Sprintf(format, args...))
}

func (d *doctor) warnf(format string, args ...any) {
	d.add(LevelWarning, fmt.Sprintf(format, args...))
}

func (d *doctor) faultf(format string, args ...any) {
	d.add(LevelFault, fmt.Sprintf(format, args...))
}

// fault reports an error, on one line.
func (d *doctor) fault(err error) {
	d.add(LevelFault, strings.ReplaceAll(err.Error(), "\n", "; "))
}
