package attestation

import (
	"context"
	"crypto/x509"
	"maps"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

// ErrCollateralRejected is wrapped by the error of an import that held something damaged or forged, or nothing.
var ErrCollateralRejected = collateral.ErrRejected

// Fetching says where collateral is fetched. An empty URL is the vendor's own.
type Fetching struct {
	// PCS is Intel's service or a PCCS, and KDS is AMD's.
	PCS, KDS string
	// RootCRL is the URL of the revocation list of Intel's root. For a PCCS it follows from PCS.
	RootCRL string
	// EarlyTCB asks for Intel's next TCB evaluation as soon as it is published.
	EarlyTCB bool
	// Roots verify the services' TLS certificates; nil means the system's.
	Roots *x509.CertPool
	// Timeout bounds each call; zero means ten seconds.
	Timeout time.Duration
}

func (c Config) client() *fetch.Client {
	if c.Fetching == nil {
		return nil
	}
	return fetch.New(c.Fetching.Roots, c.Fetching.Timeout, c.Now)
}

// A CollateralCache keeps collateral across restarts, and may be shared by
// several verifiers. It need not be trusted: what it returns is verified again.
type CollateralCache interface {
	// Names returns those of the items that begin with prefix.
	Names(ctx context.Context, prefix string) ([]string, error)
	// Get returns nil if there is no such item.
	Get(ctx context.Context, name string) ([]byte, error)
	// Update atomically replaces an item, which may be absent, with what change returns.
	Update(ctx context.Context, name string, change func(old []byte) []byte) error
}

// Collateral describes one thing that a vendor publishes.
type Collateral struct {
	// Name is like "intel/tcb-info/90c06f000000" or "amd/crl/Milan".
	Name string `json:"name"`
	// IssuedAt and ExpiresAt are zero if it is needed, but not held.
	IssuedAt  time.Time `json:"issued_at,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// Evaluation is Intel's TCB evaluation data number, if it has one.
	Evaluation int `json:"tcb_evaluation,omitzero"`
	// Problem says why the last fetch failed, if it did.
	Problem string `json:"problem,omitzero"`
	// PEM is the item and its issuers, as [Verifier.ImportCollateral] takes them.
	PEM string `json:"pem,omitzero"`
}

func openCollateral(config Config, client *fetch.Client) (*collateral.Refresher, error) {
	roots, err := collateral.VendorRoots()
	if err != nil {
		return nil, err
	}
	files, err := collateral.ReadDirs(config.CollateralDirs)
	if err != nil {
		return nil, err
	}
	if config.Simulator != nil {
		roots, err = roots.WithSimulated(config.Simulator.Roots()...)
		if err != nil {
			return nil, err
		}
		for _, data := range config.Simulator.Collateral() {
			files = append(files, collateral.File{Name: "the simulator's collateral", Data: data})
		}
	}
	store := collateral.NewStore(roots)
	_, rejected := store.Add(files...)
	for _, err := range rejected {
		config.Log.Warn("collateral ignored", "cause", err)
	}
	vendors, err := config.vendors()
	if err != nil {
		return nil, err
	}
	return collateral.NewRefresher(store, collateral.Options{
		Cache:   config.Cache,
		Client:  client,
		Vendors: vendors,
		Now:     config.Now,
		Log:     config.Log,
	}), nil
}

func (c Config) vendors() (collateral.Vendors, error) {
	var vendors collateral.Vendors
	if c.Fetching != nil {
		vendors.PCS = c.Fetching.PCS
		vendors.RootCRL = c.Fetching.RootCRL
		vendors.KDS = c.Fetching.KDS
		vendors.Early = c.Fetching.EarlyTCB
	}
	return vendors.Complete()
}

// describeItem leaves out the PEM.
func describeItem(item collateral.Item) Collateral {
	return Collateral{
		Name:       item.Name,
		IssuedAt:   item.From,
		ExpiresAt:  item.Until,
		Evaluation: item.Evaluation,
		Problem:    item.Problem,
	}
}

// Refresh loads what is in the cache, and fetches the collateral in use before
// it expires. Call it at the start, and about once a minute.
func (v *Verifier) Refresh(ctx context.Context) error { return v.refresher.Refresh(ctx, v.verifyAt()) }

// Collateral returns, by name, the newest of all that is held or has been needed.
func (v *Verifier) Collateral(ctx context.Context) ([]Collateral, error) {
	items, err := v.refresher.Items(ctx)
	all := make([]Collateral, len(items))
	for i, item := range items {
		all[i] = describeItem(item)
		all[i].PEM = string(item.PEM())
	}
	return all, err
}

// A Status says what a verifier holds in memory.
type Status struct {
	// TDXPlatforms and SNPSigners count the certificate chains that need not be verified again.
	TDXPlatforms, SNPSigners int
	// Collateral has no PEM.
	Collateral []Collateral
}

// Status makes no call, not even to the cache.
func (v *Verifier) Status() Status {
	s := Status{TDXPlatforms: v.tdx.Cached(), SNPSigners: v.snp.Cached()}
	for _, item := range v.refresher.ItemsInMemory() {
		s.Collateral = append(s.Collateral, describeItem(item))
	}
	return s
}

// FetchCollateral gets the named items from the vendors now.
func (v *Verifier) FetchCollateral(ctx context.Context, names ...string) error {
	return v.refresher.Fetch(ctx, v.verifyAt(), names...)
}

// ImportCollateral imports all of the files or none, and returns the names of the
// items in them. An older item never replaces a newer. The keys serve only in errors.
func (v *Verifier) ImportCollateral(ctx context.Context, files map[string][]byte) ([]string, error) {
	var all []collateral.File
	for _, name := range slices.Sorted(maps.Keys(files)) {
		all = append(all, collateral.File{Name: name, Data: files[name]})
	}
	return v.refresher.Import(ctx, all...)
}
