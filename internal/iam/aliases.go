package iam

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/upgrade"
)

// These names are defined in the packages below this one. The file goes once no importer uses it.

// Types.
type (
	Access        = access.Access
	Way           = access.Way
	ApplyRequest  = apply.Request
	Change        = apply.Change
	Manifest      = apply.Manifest
	Plan          = apply.Plan
	Directory     = directory.Directory
	Credentials   = object.Credentials
	Kind          = object.Kind
	Reservation   = object.Reservation
	Reservations  = object.Reservations
	Quotas        = quota.Limits
	IdentityRules = rules.IdentityRules
	Correction    = upgrade.Correction
	Location      = upgrade.Location
	Survey        = upgrade.Survey
)

// Constants.
const (
	ActionDeleteSecret  = object.ActionDeleteSecret
	ActionGetSecret     = object.ActionGetSecret
	ActionPutSecret     = object.ActionPutSecret
	ActionResetPassword = object.ActionResetPassword
	CertificateIssuer   = object.CertificateIssuer
	LongestSession      = object.LongestSession
	RootID              = object.RootID
	SystemAdmin         = object.SystemAdmin
	ReviewedLabel       = upgrade.ReviewedLabel
)

// Variables and functions.
var (
	CheckListName     = apply.CheckListName
	Declared          = apply.Declared
	Exported          = apply.Exported
	LastChange        = directory.LastChange
	OpenDirectory     = directory.Open
	APIKeys           = object.APIKeys
	Accounts          = object.Accounts
	Bindings          = object.Bindings
	Principals        = object.Principals
	ReferenceSets     = object.ReferenceSets
	Resources         = object.Resources
	Revocations       = object.Revocations
	Roles             = object.Roles
	BuiltInRoles      = object.BuiltInRoles
	CheckAccountID    = object.CheckAccountID
	IsNotFound        = object.IsNotFound
	KindNamed         = object.KindNamed
	Kinds             = object.Kinds
	ManifestKinds     = object.ManifestKinds
	ParseReferenceSet = object.ParseReferenceSet
	ScopeAccount      = object.ScopeAccount
	NewSurvey         = upgrade.NewSurvey
)
