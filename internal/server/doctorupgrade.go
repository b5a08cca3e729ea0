package server

import (
	"context"
	"io"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/upgrade"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// checkUpgrade reports the settings and objects whose meaning has changed since the first release.
// All are warnings: each change denies what should not have been allowed.
func (d *doctor) checkUpgrade(ctx context.Context) {
	d.checkIssuerProducts()
	d.survey = d.surveyObjects(ctx)
	if d.survey == nil {
		return
	}
	corrections, reviewed := d.survey.Corrections()
	for _, c := range corrections {
		finding := Finding{Area: d.area, Level: LevelWarning, Finding: c.String(), Object: &c.Location}
		d.findings = append(d.findings, finding)
	}
	if len(corrections) > 0 {
		d.warnf("to silence a warning above, make its edit, or accept the change with "+
			"'vouchsafe KIND update ID --label %s'; then run doctor again", upgrade.ReviewedLabel)
	}
	if reviewed > 0 {
		d.okf("objects that are left out for their label %s: %d", upgrade.ReviewedLabel, reviewed)
	}
}

// surveyObjects reads all stored objects. If it cannot, it reports why and returns nil.
func (d *doctor) surveyObjects(ctx context.Context) *upgrade.Survey {
	survey := upgrade.NewSurvey(d.now())
	survey.HasIssuers = len(d.config.Issuers) > 0
	if d.locked {
		if err := d.surveyRunningServer(survey); err != nil {
			d.warnf("a server has the database, so its objects were not checked; "+
				"set VOUCHSAFE_URL and the VOUCHSAFE_API_KEY of a system administrator to ask it (%v)", err)
			return nil
		}
		return survey
	}
	if d.store == nil {
		d.warnf("no objects were checked, since there is no store to read")
		return nil
	}
	if err := survey.AddStore(ctx, d.store); err != nil {
		d.fault(err)
		return nil
	}
	return survey
}

// surveyRunningServer reads a backup as it arrives, so that no copy of it is left anywhere.
func (d *doctor) surveyRunningServer(survey *upgrade.Survey) error {
	reader, writer := io.Pipe()
	downloaded := make(chan error, 1)
	go func() {
		err := d.running.Backup(writer)
		writer.CloseWithError(err)
		downloaded <- err
	}()
	_, errRead := backup.Read(reader, d.now(), func(op store.Op) error {
		return survey.Add(op.Key, op.Value)
	})
	reader.CloseWithError(errRead)
	// The download's error comes first, because the reader knows only that the backup was cut short.
	if err := <-downloaded; err != nil {
		return err
	}
	return errRead
}

func (d *doctor) checkIssuerProducts() {
	if len(d.config.Attestation.SNP.MinimumTCB) == 0 {
		return
	}
	for _, issuer := range d.config.Issuers {
		// Intel's service does not attest SNP guests.
		if issuer.Product != "" || issuer.Profile == "intel" {
			continue
		}
		d.warnf("issuer %q: an SNP minimum is set, so its SNP tokens that name no product now have the risk "+
			`"tcb-unchecked"; set its product to Milan, Genoa or Turin (to any, if it has no SNP guests)`, issuer.Name)
	}
}
