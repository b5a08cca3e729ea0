package server

import (
	"context"
	"io"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// upgrade reports the settings and objects that mean something else than in the first release.
// All are warnings: each change denies what should not have been allowed.
func (d *doctor) upgrade(ctx context.Context, running Running) {
	d.issuersWithoutProduct()

	survey := iam.NewSurvey(d.now())
	survey.HasIssuers = len(d.config.Issuers) > 0
	switch {
	case d.locked:
		if err := d.surveyRunning(survey, running); err != nil {
			d.say(Doubtful, "a server has the database, so its objects were not checked; "+
				"set VOUCHSAFE_URL and the VOUCHSAFE_API_KEY of a system administrator to ask it (%v)", err)
			return
		}
	case d.store == nil:
		d.say(Doubtful, "no objects were checked, since there is no store to read")
		return
	default:
		if err := survey.AddStore(ctx, d.store); d.faulty(err) {
			return
		}
	}

	d.survey = survey
	corrections, reviewed := survey.Corrections()
	for _, c := range corrections {
		finding := Finding{Area: d.area, Level: Doubtful, Finding: c.String(), Object: &c.Location}
		d.findings = append(d.findings, finding)
	}
	if len(corrections) > 0 {
		d.say(Doubtful, "to silence a warning above, make its edit, or accept the change with "+
			"'vouchsafe KIND update ID --label %s'; then run doctor again", iam.ReviewedLabel)
	}
	if reviewed > 0 {
		d.say(Sound, "objects that are left out for their label %s: %d", iam.ReviewedLabel, reviewed)
	}
}

// surveyRunning reads a backup as it arrives, so that no copy of it is left anywhere.
func (d *doctor) surveyRunning(survey *iam.Survey, running Running) error {
	from, to := io.Pipe()
	asked := make(chan error, 1)
	go func() {
		err := running.Backup(to)
		to.CloseWithError(err)
		asked <- err
	}()
	_, errRead := backup.Read(from, d.now(), func(op store.Op) error { return survey.Add(op.Key, op.Value) })
	from.CloseWithError(errRead)
	// If the call has failed, the reader knows only that the backup was cut short.
	if err := <-asked; err != nil {
		return err
	}
	return errRead
}

func (d *doctor) issuersWithoutProduct() {
	if len(d.config.Attestation.SNP.MinimumTCB) == 0 {
		return
	}
	for _, issuer := range d.config.Issuers {
		// Intel's service does not attest SNP guests.
		if issuer.Product != "" || issuer.Profile == "intel" {
			continue
		}
		d.say(Doubtful, "issuer %q: an SNP minimum is set, so its SNP tokens that name no product now have the risk "+
			`"tcb-unchecked"; set its product to Milan, Genoa or Turin (to any, if it has no SNP guests)`, issuer.Name)
	}
}
