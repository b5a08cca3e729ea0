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

// These actions must be allowed on the system.
const (
	ActionListCollateral   = "iam:ListCollateral"
	ActionImportCollateral = "iam:ImportCollateral"
	ActionListKeys         = "iam:ListSigningKeys"
	ActionRotateKeys       = "iam:RotateSigningKeys"
	ActionRetireKey        = "iam:RetireSigningKey"
	ActionBackup           = "iam:BackUpStore"
	ActionListNodes        = "iam:ListNodes"
	ActionForgetNode       = "iam:ForgetNode"
)

// ActionInspect may be allowed in any scope, unlike the others.
const ActionInspect = "iam:InspectEvidence"

// These are the resources of the actions.
var (
	collateralTarget = systemService("collateral")
	keysTarget       = systemService("keys")
	backupTarget     = systemService("backup")
	nodesTarget      = systemService("nodes")
)

func systemService(name string) sts.Target {
	return sts.Target{ARN: sts.ObjectARN("", "service", name)}
}

// An Operator carries out the operations on the installation. It is safe for concurrent use.
type Operator struct {
	Service  *sts.Service
	Verifier *attestation.Verifier
	Keyring  *keyring.Keyring
	Store    store.Store
	// DataDir is where a backup is kept while it is downloaded.
	DataDir string
	Now     func() time.Time
}
