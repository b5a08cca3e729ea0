package tdx

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// This file finds a quote's TCB levels in Intel's collateral.

// Indexes into TEE_TCB_SVN.
const (
	moduleMinorSVN   = 0
	moduleMajorSVN   = 1
	firstPlatformSVN = 2
)

var errNotIntelsModule = errors.New("the TDX module is not Intel's production module")

// matchLevels returns the level of each part for which there is collateral. info and identity may be nil.
func matchLevels(q *quote, p *platform, info, identity *collateral.Document) ([]*collateral.Level, error) {
	if info == nil && !isProductionModule(q) {
		return nil, errNotIntelsModule
	}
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

// isProductionModule recognizes Intel's TDX module without TCB info. Any other module could report any measurement.
func isProductionModule(q *quote) bool {
	return finding.AllZero(q.body.GetMrSignerSeam()) && finding.AllZero(q.body.GetSeamAttributes())
}

func platformLevel(q *quote, p *platform, info *collateral.Document) (*collateral.Level, error) {
	if finding.Hex(info.PCEID) != p.PCEID {
		return nil, fmt.Errorf("the TCB info is for PCE ID %x, not %s", []byte(info.PCEID), p.PCEID)
	}
	svns := q.body.GetTeeTcbSvn()
	first := 0
	if svns[moduleMajorSVN] > 0 {
		first = firstPlatformSVN // [moduleLevel] checks the module's own two bytes
	}
	return firstLevel("the platform", info.Levels, func(level *collateral.Level) bool {
		return p.TCB.PCESvn >= level.TCB.PCESVN &&
			svnsAtLeast(p.TCB.CPUSvnComponents, level.TCB.SGX, 0) &&
			svnsAtLeast(svns, level.TCB.TDX, first)
	})
}

func moduleLevel(q *quote, info *collateral.Document) (*collateral.Level, error) {
	svns := q.body.GetTeeTcbSvn()
	module, err := findModule(info, svns[moduleMajorSVN])
	if err != nil {
		return nil, err
	}
	sameSigner := bytes.Equal(q.body.GetMrSignerSeam(), module.Signer)
	sameAttributes := equalUnderMask(q.body.GetSeamAttributes(), module.AttributesMask, module.Attributes)
	if !sameSigner || !sameAttributes {
		return nil, errNotIntelsModule
	}
	if svns[moduleMajorSVN] == 0 {
		// [platformLevel] has checked its version.
		return &collateral.Level{Status: env.UpToDate}, nil
	}
	return firstLevel("the TDX module", module.Levels, func(level *collateral.Level) bool {
		return uint32(svns[moduleMinorSVN]) >= level.TCB.ISVSVN
	})
}

func findModule(info *collateral.Document, major byte) (*collateral.Identity, error) {
	if major == 0 {
		return &info.Module, nil
	}
	id := fmt.Sprintf("TDX_%02X", major)
	for i := range info.Modules {
		if info.Modules[i].ID == id {
			return &info.Modules[i], nil
		}
	}
	return nil, fmt.Errorf("no TCB level matches the TDX module: the TCB info does not know %s", id)
}

func enclaveLevel(q *quote, identity *collateral.Document) (*collateral.Level, error) {
	report := q.qe.GetQeReport()
	miscSelect := binary.LittleEndian.AppendUint32(nil, report.GetMiscSelect())
	sameEnclave := bytes.Equal(report.GetMrSigner(), identity.Signer) && report.GetIsvProdId() == identity.ProductID
	sameAttributes := equalUnderMask(report.GetAttributes(), identity.AttributesMask, identity.Attributes)
	sameMiscSelect := equalUnderMask(miscSelect, identity.MiscSelectMask, identity.MiscSelect)
	if !sameEnclave || !sameAttributes || !sameMiscSelect {
		return nil, errors.New("the quoting enclave does not match Intel's QE identity")
	}
	return firstLevel("the quoting enclave", identity.Levels, func(level *collateral.Level) bool {
		return report.GetIsvSvn() >= level.TCB.ISVSVN
	})
}

// firstLevel returns the newest level that a part reaches, as Intel lists the newest first.
func firstLevel(
	part string, levels []collateral.Level, reaches func(*collateral.Level) bool,
) (*collateral.Level, error) {
	for i := range levels {
		if reaches(&levels[i]) {
			return &levels[i], nil
		}
	}
	return nil, fmt.Errorf("no TCB level matches %s: it is older than all that Intel lists", part)
}

// svnsAtLeast compares security versions one by one, from the index first on.
func svnsAtLeast(have []byte, want []collateral.Component, first int) bool {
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

func equalUnderMask(have, mask, want []byte) bool {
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
