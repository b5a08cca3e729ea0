package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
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

// Providers returns the identity providers. It reads the files that they name.
func (c *Config) Providers() ([]signin.Provider, error) {
	var providers []signin.Provider
	for _, table := range c.IdentityProviders {
		keys, keysURL, err := readKeys(table.Keys)
		if err != nil {
			return nil, fmt.Errorf("identity provider %q: keys: %w", table.Issuer, err)
		}
		providers = append(providers, signin.Provider{
			Issuer:   table.Issuer,
			Audience: table.Audience,
			Keys:     keys,
			KeysURL:  keysURL,
		})
	}
	return providers, nil
}

// Master returns where the master key comes from. Even with an error, the result names the key file.
func (c *Config) Master() (keyring.Master, error) {
	crypto := c.Crypto
	master := keyring.Master{
		Passphrase: crypto.MasterPassphrase,
		File:       cmp.Or(crypto.MasterKeyFile, filepath.Join(c.Server.DataDir, MasterKeyFile)),
		MayCreate:  crypto.MasterKeyFile == "",
	}
	if countNonEmpty(crypto.MasterKeyFile, crypto.MasterPassphrase, crypto.MasterPassphraseFile) > 1 {
		return master, errors.New(
			"set only one of crypto.master_key_file, master_passphrase and master_passphrase_file")
	}
	if crypto.MasterPassphraseFile == "" {
		return master, nil
	}
	passphrase, err := ReadPassphrase(crypto.MasterPassphraseFile)
	if err != nil {
		return master, err
	}
	master.Passphrase = passphrase
	return master, nil
}

func countNonEmpty(values ...string) int {
	count := 0
	for _, value := range values {
		if value != "" {
			count++
		}
	}
	return count
}

// ReadPassphrase returns a file's text, without the white space around it.
func ReadPassphrase(path string) (string, error) {
	text, err := textfile.Read(path, os.Stdin)
	if err != nil {
		return "", err
	}
	passphrase := strings.TrimSpace(string(text))
	if passphrase == "" {
		return "", fmt.Errorf("%s holds no passphrase", path)
	}
	return passphrase, nil
}

// IdentityRules returns the issuers by which a principal can sign in, and the identities that are reserved.
func (c *Config) IdentityRules() rules.IdentityRules {
	identityRules := rules.IdentityRules{Reserved: c.ReservedIdentities}
	for _, provider := range c.IdentityProviders {
		identityRules.Issuers = append(identityRules.Issuers, provider.Issuer)
	}
	if c.Server.ClientCAFile != "" {
		identityRules.Issuers = append(identityRules.Issuers, object.CertificateIssuer)
	}
	return identityRules
}

// checkReservations also refuses an unknown issuer, since a misspelt one would reserve nothing.
func (c *Config) checkReservations() error {
	faults := []error{c.ReservedIdentities.Check()}
	known := slices.Concat(c.IdentityRules().Issuers, []string{object.CertificateIssuer})
	for i, reservation := range c.ReservedIdentities {
		if !slices.Contains(known, reservation.Issuer) {
			faults = append(faults, fmt.Errorf(
				"reserved_identities[%d]: the issuer %q is not %q or among the identity_providers%s",
				i, reservation.Issuer, object.CertificateIssuer, suggest.Hint(reservation.Issuer, known)))
		}
	}
	return errors.Join(faults...)
}
