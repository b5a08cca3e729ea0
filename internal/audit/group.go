package audit

import (
	"hash/crc32"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Workload is what a guest runs, as far as a table shows it.
type Workload struct {
	TEEType     string `json:"tee_type,omitzero"`
	Measurement string `json:"measurement,omitzero"`
	ImageDigest string `json:"image_digest,omitzero"`
	// Boot tells apart the guests that share a measurement and differ in their kernel or its settings.
	Boot uint32 `json:"boot,omitzero"`
}

// WorkloadOf returns the workload that claims describe. They may be nil.
func WorkloadOf(e *env.Env) (w Workload) {
	if e == nil {
		return w
	}
	// This is the length of the longest digest. Claims that were not attested could be of any length.
	const maxLength = 136
	truncate := func(text string) string { return text[:min(len(text), maxLength)] }
	w.TEEType = truncate(e.TEEType)
	w.Measurement = truncate(e.Measurement)
	w.ImageDigest = truncate(e.ImageDigest)
	if e.TDX.RTMR0 == "" && e.TPM == nil {
		return w
	}
	// The buffer takes three SHA-384 registers in hex, to avoid allocating.
	var buffer [3 * 96]byte
	joined := buffer[:0]
	for _, register := range [...]string{e.TDX.RTMR0, e.TDX.RTMR1, e.TDX.RTMR2, e.TPM["pcr4"], e.TPM["pcr11"]} {
		joined = append(joined, register...)
	}
	w.Boot = crc32.ChecksumIEEE(joined)
	return w
}

// A Group is the decisions that are counted together.
type Group struct {
	// Share is whose requests these are, as shareOf gives it. Each share has its own quota of
	// groups, so that one account's requests cannot crowd out another's.
	Share string `json:"share,omitzero"`
	// Coarse is set for the decisions beyond that quota. Such a group has only the accounts and the code.
	Coarse          bool     `json:"coarse,omitzero"`
	Account         string   `json:"account,omitzero"`
	RoleAccount     string   `json:"role_account,omitzero"`
	ResourceAccount string   `json:"resource_account,omitzero"`
	Role            string   `json:"role,omitzero"`
	TCBStatus       string   `json:"tcb_status,omitzero"`
	Code            api.Code `json:"code,omitzero"` // empty for allows
	// These are set only for denials.
	Action    string   `json:"action,omitzero"`
	Statement string   `json:"statement,omitzero"`
	Risk      env.Risk `json:"risk,omitzero"`
	Workload
}

// AnonymousShare begins the shares of requests that proved nothing. No account's id begins with it.
const AnonymousShare = "?"

// shareOf returns the account that chose what a request says. Naming a principal or a role takes no
// credential, so requests that proved nothing get a share beside that of the role's account.
func shareOf(r *sts.Record) string {
	switch {
	case r.Session == nil:
		return AnonymousShare + r.RoleAccount
	case r.Session.Unscoped:
		return r.CallerAccount
	default:
		return r.Account
	}
}

// hasParty reports whether one of the accounts is a party to the group's decisions.
func (g *Group) hasParty(accounts []string) bool {
	return slices.Contains(accounts, g.Account) ||
		slices.Contains(accounts, g.RoleAccount) ||
		slices.Contains(accounts, g.ResourceAccount)
}

// groupOf returns the group in which a decision is counted.
func groupOf(r *sts.Record, w Workload) Group {
	g := Group{
		Share:           shareOf(r),
		Account:         r.Account,
		RoleAccount:     r.RoleAccount,
		ResourceAccount: accountOf(r.Resource),
		Code:            r.Code,
		Workload:        w,
	}
	if r.Account != "" && r.Resource != "" { // otherwise the role may be any text
		g.Role = r.Role
	}
	if claims := r.Claims(); claims != nil {
		g.TCBStatus = claims.TCBStatus
	}
	if r.Allowed || r.Revision == 0 {
		return g
	}
	g.Action = r.Action
	g.Statement = r.Statement
	if len(r.Risks) > 0 {
		g.Risk = r.Risks[0]
	}
	return g
}
