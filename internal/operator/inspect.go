package operator

import (
	"context"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Evidence is whatever `vouchsafe verify` reads, as text.
type Evidence struct {
	Evidence string `json:"evidence"`
	// Certificate is that of the key which signed a bare SNP report (AMD's VCEK or VLEK), in PEM.
	Certificate string `json:"certificate,omitzero"`
}

// An Inspection describes evidence that is genuine.
type Inspection struct {
	Env    *env.Env            `json:"env"`
	Causes map[env.Risk]string `json:"causes"`
	// Chain leads from the signer to the vendor's root. An issuer's token has none.
	Chain []Certificate `json:"chain"`
}

// A Certificate is one link of a chain.
type Certificate struct {
	Subject  string    `json:"subject"`
	NotAfter time.Time `json:"not_after"`
}

// Inspect verifies evidence as assume-role would. It spends no nonce, so it never finds the evidence fresh.
func (o *Operator) Inspect(ctx context.Context, caller sts.Caller, given Evidence) (*Inspection, error) {
	if _, err := o.Service.AuthorizeAnywhere(ctx, caller, ActionInspect); err != nil {
		return nil, err
	}
	result, err := o.verify(ctx, caller, given)
	if errors.Is(err, attestation.ErrMalformed) || errors.Is(err, attestation.ErrInvalid) {
		return nil, api.Errorf(api.InvalidRequest, "%v", err)
	}
	if err != nil {
		return nil, err
	}
	inspection := &Inspection{Env: result.Env, Causes: result.Causes}
	for _, cert := range result.Chain {
		link := Certificate{Subject: cert.Subject.String(), NotAfter: cert.NotAfter}
		inspection.Chain = append(inspection.Chain, link)
	}
	return inspection, nil
}

func (o *Operator) verify(ctx context.Context, caller sts.Caller, given Evidence) (*attestation.Result, error) {
	attachments := attestation.Attachments{Certificate: []byte(given.Certificate)}
	token, err := attestation.TokenFromFile([]byte(given.Evidence), attachments)
	if err != nil {
		return nil, err
	}
	return o.Verifier.Verify(ctx, token, attestation.Caller{Peer: caller.SourceIP})
}
