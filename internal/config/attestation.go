package config

import (
	"crypto/x509"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// Attestation is the [attestation] table.
type Attestation struct {
	Offline      bool                `toml:"offline"`
	Collateral   []string            `toml:"collateral" path:"true"`
	VerifyAt     time.Time           `toml:"verify_at"`
	CAFile       string              `toml:"ca_file" path:"true"`
	FetchTimeout Duration            `toml:"fetch_timeout"`
	Owners       map[string][]string `toml:"owners"`
	TDX          struct {
		PCSURL               string `toml:"pcs_url"`
		RootCRLURL           string `toml:"root_crl_url"`
		TCBUpdate            string `toml:"tcb_update"`
		MinimumTCBEvaluation int    `toml:"minimum_tcb_evaluation"`
	} `toml:"tdx"`
	SNP struct {
		KDSURL     string            `toml:"kds_url"`
		MinimumTCB map[string]snpTCB `toml:"minimum_tcb"`
	} `toml:"snp"`
}

type snpTCB struct {
	Bootloader uint8 `toml:"bootloader"`
	TEE        uint8 `toml:"tee"`
	SNP        uint8 `toml:"snp"`
	Microcode  uint8 `toml:"microcode"`
	FMC        uint8 `toml:"fmc"`
}

// An Issuer is one of the [[issuers]] tables.
type Issuer struct {
	Name       string   `toml:"name"`
	Profile    string   `toml:"profile"`
	Keys       string   `toml:"keys" path:"true"`
	Issuer     string   `toml:"issuer"`
	Audience   string   `toml:"audience"`
	MaxAge     Duration `toml:"max_age"`
	PolicyIDs  []string `toml:"policy_ids"`
	Owner      string   `toml:"owner"`
	KeepClaims []string `toml:"keep_claims"`
	Product    string   `toml:"product"`
}

// A Duration is written as "5m", or as a number of seconds. It is never zero unless left out.
type Duration struct{ time.Duration }

// UnmarshalText reads either.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	given := strings.TrimSpace(string(text))
	if _, err := strconv.ParseUint(given, 10, 32); err == nil {
		given += "s"
	}
	if d.Duration, err = time.ParseDuration(given); err != nil || d.Duration <= 0 {
		return fmt.Errorf(`%.40q is not a time above zero, such as "90s", "5m" or "720h"`, text)
	}
	return nil
}

// Verifier returns the settings of the verifier, with the files that they name read.
func (c *Config) Verifier() (v attestation.Config, err error) {
	a := c.Attestation
	v = attestation.Config{
		CollateralDirs: a.Collateral, VerifyAt: a.VerifyAt, Owners: a.Owners,
		MinimumTCBEvaluation: a.TDX.MinimumTCBEvaluation, MinimumTCB: map[string]attestation.SNPTCB{},
	}
	for product, tcb := range a.SNP.MinimumTCB {
		v.MinimumTCB[product] = attestation.SNPTCB(tcb)
	}
	for _, given := range c.Issuers {
		i := attestation.Issuer{
			Name: given.Name, Profile: given.Profile, Issuer: given.Issuer, Audience: given.Audience,
			MaxAge: given.MaxAge.Duration, PolicyIDs: given.PolicyIDs, Owner: given.Owner, KeepClaims: given.KeepClaims,
			Product: given.Product,
		}
		if i.Keys, i.KeysURL, err = readKeys(given.Keys); err != nil {
			return v, fmt.Errorf("issuer %q: keys: %w", given.Name, err)
		}
		v.Issuers = append(v.Issuers, i)
	}
	v.Fetching, err = a.fetching()
	return v, err
}

// readKeys takes a path or a URL.
func readKeys(location string) (content []byte, url string, err error) {
	if location == "" || strings.Contains(location, "://") {
		return nil, location, nil
	}
	content, err = textfile.ReadEither(location, nil)
	return append([]byte{}, content...), "", err
}

// fetching returns nil offline.
func (a Attestation) fetching() (f *attestation.Fetching, err error) {
	if update := a.TDX.TCBUpdate; update != "" && update != "standard" && update != "early" {
		return nil, errors.New(`attestation.tdx.tcb_update must be "standard" or "early"`)
	}
	if a.Offline {
		return nil, nil
	}
	f = &attestation.Fetching{PCS: a.TDX.PCSURL, RootCRL: a.TDX.RootCRLURL, KDS: a.SNP.KDSURL, EarlyTCB: a.TDX.TCBUpdate == "early", Timeout: a.FetchTimeout.Duration}
	if a.CAFile != "" {
		if f.Roots, err = x509.SystemCertPool(); err != nil {
			f.Roots = x509.NewCertPool()
		}
		if err := textfile.AddCerts(f.Roots, a.CAFile); err != nil {
			return nil, fmt.Errorf("attestation.ca_file: %w", err)
		}
	}
	return f, nil
}
