package tdx

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// judgeTCB gives f the worst status of platform, module and quoting enclave.
func (v *Verifier) judgeTCB(ctx context.Context, f *finding.Finding, q *quote, p *platform, at time.Time) error {
	var unfetched error
	if !p.root.Simulated { // the quote is genuine by now, so junk never causes a fetch
		unfetched = v.collateral.Ensure(ctx, at, collateral.IntelNames(p.FMSPC, p.ca)...)
	}
	info, infoErr := v.collateral.TCBInfo(p.root.Cert, p.FMSPC, at)
	identity, identityErr := v.collateral.QEIdentity(p.root.Cert, at)
	checked := true
	for _, err := range []error{
		infoErr, identityErr, v.checkEvaluation(info, p), v.checkEvaluation(identity, p),
		v.collateral.CheckRevocation(p.pck, p.ca, at), v.collateral.CheckRevocation(p.ca, p.root.Cert, at),
	} {
		if errors.Is(err, collateral.ErrRevoked) {
			return fmt.Errorf("revocation: %w", err)
		}
		if err != nil {
			checked = false
			f.RaiseUnchecked(err)
		}
	}
	if !checked {
		f.RaiseUnchecked(unfetched)
	}

	levels, err := matchLevels(q, p, info, identity)
	if err != nil {
		return fmt.Errorf("TCB: %w", err)
	}
	status, advisories := env.UpToDate, []string{}
	for _, level := range levels {
		if status = env.WorseTCB(status, level.Status); status == env.Revoked {
			return fmt.Errorf("TCB: Intel gives a part of the platform the status %.40q", level.Status)
		}
		advisories = append(advisories, level.Advisories...)
	}
	// Partial or stale collateral can bring bad news, but not good.
	if checked || status != env.UpToDate {
		f.SetTCBStatus(status)
	}
	if f.Env.TCBStatus != "" || len(advisories) > 0 {
		slices.Sort(advisories)
		f.Env.AdvisoryIDs = slices.Compact(advisories)
	}
	return nil
}

func (v *Verifier) checkEvaluation(d *collateral.Document, p *platform) error {
	if d != nil && d.Evaluation < v.minEvaluation && !p.root.Simulated {
		return fmt.Errorf("the collateral is of TCB evaluation %d, and the configured minimum is %d", d.Evaluation, v.minEvaluation)
	}
	return nil
}

// matchLevels returns the level of each part for which there is collateral.
func matchLevels(q *quote, p *platform, info, identity *collateral.Document) ([]*collateral.Level, error) {
	var levels []*collateral.Level
	if info != nil {
		ofPlatform, err := platformLevel(q, p, info)
		if err != nil {
			return nil, err
		}
		ofModule, err := moduleLevel(q, info)
		if err != nil {
			return nil, err
		}
		levels = append(levels, ofPlatform, ofModule)
	} else if !finding.AllZero(q.body.GetMrSignerSeam()) || !finding.AllZero(q.body.GetSeamAttributes()) {
		return nil, errNotIntelsModule
	}
	if identity != nil {
		ofEnclave, err := enclaveLevel(q, identity)
		if err != nil {
			return nil, err
		}
		levels = append(levels, ofEnclave)
	}
	return levels, nil
}

var errNotIntelsModule = errors.New("the TDX module is not Intel's production module")

func platformLevel(q *quote, p *platform, info *collateral.Document) (*collateral.Level, error) {
	if finding.Hex(info.PCEID) != p.PCEID {
		return nil, fmt.Errorf("the TCB info is for PCE ID %x, not %s", []byte(info.PCEID), p.PCEID)
	}
	svn, first := q.body.GetTeeTcbSvn(), 0
	if svn[1] > 0 {
		first = 2 // the module's own two bytes are judged by its identity
	}
	return firstLevel("the platform", info.Levels, func(l *collateral.Level) bool {
		return p.TCB.PCESvn >= l.TCB.PCESVN && atLeast(p.TCB.CPUSvnComponents, l.TCB.SGX, 0) && atLeast(svn, l.TCB.TDX, first)
	})
}

func moduleLevel(q *quote, info *collateral.Document) (*collateral.Level, error) {
	svn := q.body.GetTeeTcbSvn()
	minor, major := svn[0], svn[1]
	module := info.Module
	if major > 0 {
		id := fmt.Sprintf("TDX_%02X", major)
		i := slices.IndexFunc(info.Modules, func(m collateral.Identity) bool { return m.ID == id })
		if i < 0 {
			return nil, fmt.Errorf("no TCB level matches the TDX module: the TCB info does not know %s", id)
		}
		module = info.Modules[i]
	}
	if !bytes.Equal(q.body.GetMrSignerSeam(), module.Signer) || !masked(q.body.GetSeamAttributes(), module.AttributesMask, module.Attributes) {
		return nil, errNotIntelsModule
	}
	if major == 0 { // judged as part of the platform
		return &collateral.Level{Status: env.UpToDate}, nil
	}
	return firstLevel("the TDX module", module.Levels, func(l *collateral.Level) bool { return uint32(minor) >= l.TCB.ISVSVN })
}

func enclaveLevel(q *quote, identity *collateral.Document) (*collateral.Level, error) {
	report := q.qe.GetQeReport()
	miscSelect := binary.LittleEndian.AppendUint32(nil, report.GetMiscSelect())
	if !bytes.Equal(report.GetMrSigner(), identity.Signer) || report.GetIsvProdId() != identity.ProductID ||
		!masked(report.GetAttributes(), identity.AttributesMask, identity.Attributes) ||
		!masked(miscSelect, identity.MiscSelectMask, identity.MiscSelect) {
		return nil, errors.New("the quoting enclave does not match Intel's QE identity")
	}
	return firstLevel("the quoting enclave", identity.Levels, func(l *collateral.Level) bool { return report.GetIsvSvn() >= l.TCB.ISVSVN })
}

func firstLevel(part string, levels []collateral.Level, reaches func(*collateral.Level) bool) (*collateral.Level, error) {
	for i := range levels {
		if reaches(&levels[i]) {
			return &levels[i], nil
		}
	}
	return nil, fmt.Errorf("no TCB level matches %s: it is older than all that Intel lists", part)
}

func atLeast(have []byte, want []collateral.Component, first int) bool {
	if len(have) != len(want) {
		return false
	}
	for i := first; i < len(have); i++ {
		if have[i] < want[i].SVN {
			return false
		}
	}
	return true
}

func masked(have, mask, want []byte) bool {
	if len(have) != len(mask) || len(have) != len(want) {
		return false
	}
	for i := range have {
		if have[i]&mask[i] != want[i] {
			return false
		}
	}
	return true
}
