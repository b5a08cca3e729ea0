package object

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// An Identity is how an outside provider, or a client certificate, names a principal.
type Identity struct {
	Issuer  string `json:"issuer"`
	Subject string `json:"subject"`
}

// CertificateIssuer is the issuer of an identity that is a name in a client certificate.
const CertificateIssuer = "x509"

// AliasKey is where the id of the principal that has this identity is stored.
func (i Identity) AliasKey() string {
	return fmt.Sprintf("%sidentity/%x", AliasPrefix, sha256.Sum256([]byte(strconv.Quote(i.Issuer)+i.Subject)))
}

// A Reservation keeps for one account the identities of an issuer whose subjects begin with a prefix.
type Reservation struct {
	Issuer string `toml:"issuer"`
	// SubjectPrefix is empty to reserve all of the issuer's subjects.
	SubjectPrefix string `toml:"subject_prefix"`
	Account       string `toml:"account"`
}

// Reservations are the operator's. Of several that cover an identity, the one with the longest prefix counts.
type Reservations []Reservation

// Check returns every fault of the reservations, or nil.
func (all Reservations) Check() error {
	var faults []error
	seen := map[Identity]bool{}
	for i, r := range all {
		covered := Identity{r.Issuer, r.SubjectPrefix}
		var fault error
		switch {
		case seen[covered]:
			fault = errors.New("an earlier one has the same issuer and subject_prefix")
		case strings.Contains(r.SubjectPrefix, "*"):
			fault = errors.New("subject_prefix is plain text and no pattern, so leave the star out")
		case r.SubjectPrefix != strings.TrimSpace(r.SubjectPrefix):
			fault = errors.New("subject_prefix has space around it")
		default:
			fault = CheckID("account", r.Account)
		}
		if fault != nil {
			faults = append(faults, fmt.Errorf("reserved_identities[%d]: %w", i, fault))
		}
		seen[covered] = true
	}
	return errors.Join(faults...)
}

// AccountFor returns the account for which an identity is reserved, or "".
func (all Reservations) AccountFor(i Identity) string {
	account := ""
	longest := -1
	for _, r := range all {
		covers := r.Issuer == i.Issuer && strings.HasPrefix(i.Subject, r.SubjectPrefix)
		if covers && len(r.SubjectPrefix) > longest {
			account = r.Account
			longest = len(r.SubjectPrefix)
		}
	}
	return account
}

// Allow reports whether an identity is reserved for this account, or for none.
func (all Reservations) Allow(i Identity, account string) bool {
	reservedFor := all.AccountFor(i)
	return reservedFor == "" || reservedFor == account
}
