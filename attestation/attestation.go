// Package attestation turns an attestation token into verified claims.
//
// It guarantees that claims come back only from evidence whose signatures lead
// to a trusted root, or from a caller who may assert them; and that every known
// way in which genuine evidence can be unsafe is named in the claims' risks.
// Whether a risk is acceptable is for the caller to decide.
package attestation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
)

// Errors that [Verifier.Verify] wraps.
var (
	// ErrMalformed means that the input is not an attestation token at all.
	ErrMalformed = errors.New("malformed attestation token")
	// ErrInvalid means that the token proves nothing, or proves what is never acceptable.
	ErrInvalid = errors.New("attestation is invalid")
)

// Config describes what a [Verifier] trusts beyond Intel's and AMD's roots.
type Config struct {
	// CollateralDirs are searched, with their subfolders, by content.
	CollateralDirs []string
	// MinimumTCB has the lowest up-to-date TCB of each SNP product: Milan, Genoa or Turin.
	MinimumTCB map[string]SNPTCB
	// MinimumTCBEvaluation is the oldest of Intel's TCB evaluations that counts as current.
	MinimumTCBEvaluation int
	// Simulator, if set, is trusted too. Its evidence raises [env.RiskSimulated].
	Simulator *simulator.Simulator
	// Now is the clock; nil means [time.Now].
	Now func() time.Time
	// VerifyAt, if set, replaces the clock in judging certificates and collateral.
	VerifyAt time.Time
	// Log is told of collateral that cannot be used; nil means [slog.Default].
	Log *slog.Logger
}

// SNPTCB holds the security versions of an AMD platform's firmware.
type SNPTCB struct {
	Bootloader, TEE, SNP, Microcode, FMC uint8
}

// A Verifier is safe for concurrent use.
type Verifier struct {
	config Config
	tdx    *tdx.Verifier
	snp    *snp.Verifier
}

// NewVerifier reads the configured collateral and returns a verifier.
func NewVerifier(config Config) (*Verifier, error) {
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Log == nil {
		config.Log = slog.Default()
	}
	minimum, err := snpMinimum(config.MinimumTCB)
	if err != nil {
		return nil, err
	}
	store, err := openCollateral(config)
	if err != nil {
		return nil, err
	}
	return &Verifier{config, tdx.NewVerifier(store, config.MinimumTCBEvaluation), snp.NewVerifier(store, minimum)}, nil
}

func snpMinimum(configured map[string]SNPTCB) (map[string]snp.TCB, error) {
	minimum := map[string]snp.TCB{}
	for product, tcb := range configured {
		if _, err := env.Lookup("snp.product").Spell(product); err != nil {
			return nil, fmt.Errorf("minimum TCB: %w", err)
		}
		if tcb == (SNPTCB{}) || (tcb.FMC > 0 && product != snp.Turin) {
			return nil, fmt.Errorf("the minimum TCB of %s must set a version above zero, and fmc only for Turin", product)
		}
		minimum[product] = snp.TCB(tcb)
	}
	return minimum, nil
}

func openCollateral(config Config) (*collateral.Store, error) {
	roots, err := collateral.VendorRoots()
	if err != nil {
		return nil, err
	}
	files, err := collateral.ReadDirs(config.CollateralDirs)
	if err != nil {
		return nil, err
	}
	if config.Simulator != nil {
		if roots, err = roots.With(true, config.Simulator.Roots()...); err != nil {
			return nil, err
		}
		for _, data := range config.Simulator.Collateral() {
			files = append(files, collateral.File{Name: "the simulator's collateral", Data: data})
		}
	}
	store := collateral.NewStore(roots)
	for _, err := range store.Add(files...) {
		config.Log.Warn("collateral ignored", "cause", err)
	}
	return store, nil
}

// A Caller is what the verifier needs to know about one request. The zero
// Caller can assert nothing, and its evidence is never fresh.
type Caller struct {
	// Redeem spends a nonce, or returns an error. It is called only once all else
	// has verified, so forged evidence spends nothing.
	Redeem func(ctx context.Context, nonce string) error
	// MayAssert returns nil if the caller's bare claims count.
	MayAssert func() error
}

// A Result describes an attestation token that verified.
type Result struct {
	Env *env.Env
	// Causes says, for each of the risks in Env, what raised it.
	Causes map[env.Risk]string
	// Key is the public JWK that the guest bound to its evidence, or nil.
	Key json.RawMessage
	// KeyThumbprint is the key's RFC 7638 thumbprint.
	KeyThumbprint string
}

// Verify checks an attestation token. Its error wraps [ErrMalformed],
// [ErrInvalid], or an error of the caller's functions.
func (v *Verifier) Verify(ctx context.Context, token string, caller Caller) (*Result, error) {
	document, err := decodeToken(token)
	if err != nil {
		return nil, err
	}
	members, err := splitObject(document)
	if err != nil {
		return nil, err
	}
	if _, hasEvidence := members["evidence"]; hasEvidence {
		return v.verifyEvidence(ctx, members, caller)
	}
	return v.takeAsserted(document, caller)
}

func (v *Verifier) verifyAt() time.Time {
	if !v.config.VerifyAt.IsZero() {
		return v.config.VerifyAt
	}
	return v.config.Now()
}

func (v *Verifier) result(f *finding.Finding, source string) *Result {
	f.Env.Source, f.Env.AttestedAt = source, v.config.Now().UTC().Truncate(time.Second)
	if f.Env.Risks == nil {
		f.Env.Risks = []env.Risk{}
	}
	return &Result{Env: &f.Env, Causes: f.Causes}
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrInvalid, fmt.Errorf(format, args...))
}
