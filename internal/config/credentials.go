package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// MasterKeyFile is in the data folder, unless the settings name another source.
const MasterKeyFile = "master.key"

// An IdentityProvider is one of the [[identity_providers]] tables.
type IdentityProvider struct {
	Issuer   string `toml:"issuer"`
	Audience string `toml:"audience"`
	Keys     string `toml:"keys" path:"true"`
}

// Providers returns the identity providers, with the files that they name read.
func (c *Config) Providers() (providers []signin.Provider, err error) {
	for _, given := range c.IdentityProviders {
		p := signin.Provider{Issuer: given.Issuer, Audience: given.Audience}
		if p.Keys, p.KeysURL, err = readKeys(given.Keys); err != nil {
			return nil, fmt.Errorf("identity provider %q: keys: %w", given.Issuer, err)
		}
		providers = append(providers, p)
	}
	return providers, nil
}

// Master returns where the master key comes from.
func (c *Config) Master() (m keyring.Master, err error) {
	k := c.Crypto
	m = keyring.Master{Passphrase: k.MasterPassphrase, File: cmp.Or(k.MasterKeyFile, filepath.Join(c.Server.DataDir, MasterKeyFile)), MayCreate: k.MasterKeyFile == ""}
	if len(slices.DeleteFunc([]string{k.MasterKeyFile, k.MasterPassphrase, k.MasterPassphraseFile}, func(s string) bool { return s == "" })) > 1 {
		return m, errors.New("set only one of crypto.master_key_file, master_passphrase and master_passphrase_file")
	}
	if k.MasterPassphraseFile != "" {
		m.Passphrase, err = ReadPassphrase(k.MasterPassphraseFile)
	}
	return m, err
}

// ReadPassphrase returns a file's text, without the white space around it.
func ReadPassphrase(path string) (string, error) {
	text, err := textfile.Read(path, os.Stdin)
	if err == nil && strings.TrimSpace(string(text)) == "" {
		err = fmt.Errorf("%s holds no passphrase", path)
	}
	return strings.TrimSpace(string(text)), err
}

// IdentityRules returns the issuers by which a principal can sign in, and the identities that are reserved.
func (c *Config) IdentityRules() iam.IdentityRules {
	rules := iam.IdentityRules{Reserved: c.ReservedIdentities}
	for _, provider := range c.IdentityProviders {
		rules.Issuers = append(rules.Issuers, provider.Issuer)
	}
	if c.Server.ClientCAFile != "" {
		rules.Issuers = append(rules.Issuers, iam.CertificateIssuer)
	}
	return rules
}

// checkReservations also refuses an unknown issuer, since a misspelt one would reserve nothing.
func (c *Config) checkReservations() error {
	faults := []error{c.ReservedIdentities.Check()}
	known := slices.Concat(c.IdentityRules().Issuers, []string{iam.CertificateIssuer})
	for i, reservation := range c.ReservedIdentities {
		if !slices.Contains(known, reservation.Issuer) {
			faults = append(faults, fmt.Errorf(
				"reserved_identities[%d]: the issuer %q is not %q or among the identity_providers%s",
				i, reservation.Issuer, iam.CertificateIssuer, suggest.Hint(reservation.Issuer, known)))
		}
	}
	return errors.Join(faults...)
}
