package config

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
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

// snpTCB is a trusted computing base (TCB) of AMD SEV-SNP: the version of each piece of its firmware.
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

// Verifier returns the settings of the verifier. It reads the files that they name.
func (c *Config) Verifier() (attestation.Config, error) {
	settings := attestation.Config{
		CollateralDirs:       c.Attestation.Collateral,
		VerifyAt:             c.Attestation.VerifyAt,
		Owners:               c.Attestation.Owners,
		MinimumTCBEvaluation: c.Attestation.TDX.MinimumTCBEvaluation,
		MinimumTCB:           map[string]attestation.SNPTCB{},
	}
	for product, tcb := range c.Attestation.SNP.MinimumTCB {
		settings.MinimumTCB[product] = attestation.SNPTCB(tcb)
	}
	for _, table := range c.Issuers {
		issuer, err := table.load()
		if err != nil {
			return settings, err
		}
		settings.Issuers = append(settings.Issuers, issuer)
	}
	fetching, err := c.Attestation.fetching()
	if err != nil {
		return settings, err
	}
	settings.Fetching = fetching
	return settings, nil
}

func (i Issuer) load() (attestation.Issuer, error) {
	keys, keysURL, err := readKeys(i.Keys)
	if err != nil {
		return attestation.Issuer{}, fmt.Errorf("issuer %q: keys: %w", i.Name, err)
	}
	return attestation.Issuer{
		Name:       i.Name,
		Profile:    i.Profile,
		Keys:       keys,
		KeysURL:    keysURL,
		Issuer:     i.Issuer,
		Audience:   i.Audience,
		MaxAge:     i.MaxAge.Duration,
		PolicyIDs:  i.PolicyIDs,
		Owner:      i.Owner,
		KeepClaims: i.KeepClaims,
		Product:    i.Product,
	}, nil
}

// readKeys returns the content of a file if location is a path, and returns a URL as it is.
func readKeys(location string) (content []byte, keysURL string, err error) {
	if location == "" || isURL(location) {
		return nil, location, nil
	}
	content, err = textfile.ReadEither(location, nil)
	if err != nil {
		return nil, "", err
	}
	if content == nil {
		// An empty file must not look like a setting that was left out.
		content = []byte{}
	}
	return content, "", nil
}

// fetching returns how collateral is fetched, or nil if the server is offline.
func (a Attestation) fetching() (*attestation.Fetching, error) {
	if !slices.Contains([]string{"", "standard", "early"}, a.TDX.TCBUpdate) {
		return nil, errors.New(`attestation.tdx.tcb_update must be "standard" or "early"`)
	}
	if a.Offline {
		return nil, nil
	}
	fetching := &attestation.Fetching{
		PCS:      a.TDX.PCSURL,
		RootCRL:  a.TDX.RootCRLURL,
		KDS:      a.SNP.KDSURL,
		EarlyTCB: a.TDX.TCBUpdate == "early",
		Timeout:  a.FetchTimeout.Duration,
	}
	if a.CAFile == "" {
		return fetching, nil
	}
	// The file adds to the system's roots, if there are any.
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if err := textfile.AddCerts(roots, a.CAFile); err != nil {
		return nil, fmt.Errorf("attestation.ca_file: %w", err)
	}
	fetching.Roots = roots
	return fetching, nil
}
