// Package operator holds what belongs to the installation rather than to a
// tenant: the vendors' collateral, the signing keys, backups and nodes.
//
// It guarantees that each operation is authorized by the same engine as any decision.
package operator

import (
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// The actions, all on the system.
const (
	ActionListCollateral   = "iam:ListCollateral"
	ActionImportCollateral = "iam:ImportCollateral"
	ActionListKeys         = "iam:ListSigningKeys"
	ActionRotateKeys       = "iam:RotateSigningKeys"
	// ActionInspect, unlike the others, may be held in any scope.
	ActionInspect    = "iam:InspectEvidence"
	ActionBackup     = "iam:BackUpStore"
	ActionListNodes  = "iam:ListNodes"
	ActionForgetNode = "iam:ForgetNode"
	ActionRetireKey  = "iam:RetireSigningKey"
)

// An Operator is safe for concurrent use.
type Operator struct {
	Service  *sts.Service
	Verifier *attestation.Verifier
	Keyring  *keyring.Keyring
	Store    store.Store
	// DataDir has room for a backup.
	DataDir string
	Now     func() time.Time
}
