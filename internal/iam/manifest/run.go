package manifest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// dataKeySize is the size of [iam.Config.DataKey].
const dataKeySize = 32

// An Outcome is the result of one case.
type Outcome struct {
	Name        string           `json:"name"`
	Passed      bool             `json:"passed"`
	Expected    string           `json:"expected"`
	Explanation *sts.Explanation `json:"explanation"`
}

// A VerifyFunc verifies a file of evidence, and returns its claims.
type VerifyFunc func(path string) (*env.Env, error)

// discardAudit is the audit log of a store that lasts for one run.
type discardAudit struct{}

func (discardAudit) Write(...*sts.Record) error { return nil }

// Test applies the files to a temporary store, and decides each case as a server would.
func (f *Files) Test(
	ctx context.Context, now time.Time, verify VerifyFunc,
) (outcomes []Outcome, warnings []string, err error) {
	dir, err := os.MkdirTemp("", "vouchsafe-test-")
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(dir)
	clock := func() time.Time { return now }
	db, err := bolt.Open(filepath.Join(dir, "objects.db"), clock)
	if err != nil {
		return nil, nil, err
	}
	defer db.Close()
	objects, err := directory.Open(ctx, db, nil, slog.Default())
	if err != nil {
		return nil, nil, err
	}
	defer objects.Close()

	registry := iam.NewRegistry(iam.Config{
		Store:     db,
		Directory: objects,
		Audit:     discardAudit{},
		DataKey:   make([]byte, dataKeySize), // a manifest has no secrets to seal
		Now:       clock,
	})
	warnings, err = f.applyTo(ctx, registry)
	if err != nil {
		return nil, nil, err
	}
	outcomes, err = f.runCases(objects, now, verify)
	if err != nil {
		return nil, nil, err
	}
	return outcomes, warnings, nil
}

// applyTo fills an empty registry with the built-in objects and those of the files.
func (f *Files) applyTo(ctx context.Context, registry *iam.Registry) (warnings []string, err error) {
	discardRootKey := func(string) error { return nil }
	if err := registry.Bootstrap(ctx, discardRootKey); err != nil {
		return nil, err
	}
	plan, err := iam.Recovery{Registry: registry}.Apply(ctx, f.Manifest.WithAccounts())
	if err != nil {
		return nil, f.LocateError(err)
	}
	for _, warning := range plan.Warnings {
		warnings = append(warnings, f.Locate(warning))
	}
	return warnings, nil
}

func (f *Files) runCases(objects sts.Directory, now time.Time, verify VerifyFunc) ([]Outcome, error) {
	var outcomes []Outcome
	for _, c := range f.Cases {
		decision, err := c.decide(objects, cmp.Or(c.Time, now), verify)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.location, err)
		}
		outcomes = append(outcomes, Outcome{
			Name:        c.Name,
			Passed:      c.expects(decision),
			Expected:    c.Expect + " " + string(c.Code),
			Explanation: decision,
		})
	}
	return outcomes, nil
}
