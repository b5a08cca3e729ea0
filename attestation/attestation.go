// Package attestation turns an attestation token into verified claims.
//
// It guarantees that claims come back only from evidence whose signatures lead
// to a trusted root, from a token that a configured issuer signed, or from a
// caller who may assert them; and that every known way in which genuine evidence
// can be unsafe is named in the claims' risks. It makes no call unless told to.
// Whether a risk is acceptable is for the caller to decide.
//
// Each source of claims has a file: evidence.go for hardware evidence, with the
// table of TEEs in tee.go; issued.go for tokens of attestation services; and
// asserted.go for bare claims.
package attestation

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/issuer"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

// Errors that [Verifier.Verify] wraps.
var (
	// ErrMalformed means that the input is not an attestation token at all.
	ErrMalformed = errors.New("malformed attestation token")
	// ErrInvalid means that the token proves nothing, or proves what is never acceptable.
	ErrInvalid = errors.New("attestation is invalid")
	// ErrVerdict comes with ErrInvalid for an issuer's token that is genuine and has not expired,
	// but says what is never acceptable.
	ErrVerdict = issuer.ErrVerdict
)

// Config describes what a [Verifier] trusts beyond Intel's and AMD's roots.
type Config struct {
	// CollateralDirs are searched, with their subfolders, by content.
	CollateralDirs []string
	// MinimumTCB has the lowest up-to-date TCB of each SNP product: Milan, Genoa or Turin.
	MinimumTCB map[string]SNPTCB
	// MinimumTCBEvaluation is the oldest of Intel's TCB evaluations that counts as current.
	MinimumTCBEvaluation int
	// Owners lists, for each name that env.owner may have, the ids of its platforms.
	Owners map[string][]string
	// Issuers are the attestation services whose tokens count.
	Issuers []Issuer

	// Fetching, if set, lets the verifier get collateral and issuers' keys.
	Fetching *Fetching
	// Cache, if set, keeps fetched and imported collateral. See [Verifier.Refresh].
	Cache CollateralCache

	// Simulator, if set, is trusted too. Its evidence raises [env.RiskSimulated].
	Simulator *simulator.Simulator
	// Now is the clock; nil means [time.Now].
	Now func() time.Time
	// VerifyAt, if set, replaces the clock in checking certificates, collateral and issuers' tokens.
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
	config    Config
	client    *fetch.Client
	refresher *collateral.Refresher
	tdx       *tdx.Verifier
	snp       *snp.Verifier
	tees      []tee
	issuers   atomic.Pointer[issuer.Set]
	owners    map[string]string // by platform id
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
	owners, err := ownersByPlatform(config.Owners)
	if err != nil {
		return nil, err
	}
	v := &Verifier{config: config, client: config.client(), owners: owners}
	useIssuers, err := v.PrepareIssuers(config.Issuers)
	if err != nil {
		return nil, err
	}
	useIssuers()
	v.refresher, err = openCollateral(config, v.client)
	if err != nil {
		return nil, err
	}
	v.tdx = tdx.NewVerifier(v.refresher, config.MinimumTCBEvaluation)
	v.snp = snp.NewVerifier(v.refresher, minimum)
	v.tees = v.supportedTEEs()
	return v, nil
}

func ownersByPlatform(configured map[string][]string) (map[string]string, error) {
	owners := map[string]string{}
	for _, owner := range slices.Sorted(maps.Keys(configured)) {
		for _, given := range configured[owner] {
			id, err := env.Lookup("platform_id").Spell(given)
			if err != nil {
				return nil, fmt.Errorf("owner %q: %w", owner, err)
			}
			if other, taken := owners[id]; taken && other != owner {
				return nil, fmt.Errorf("the platform %s has two owners, %q and %q", id, other, owner)
			}
			owners[id] = owner
		}
	}
	return owners, nil
}

func snpMinimum(configured map[string]SNPTCB) (map[string]collateral.TCB, error) {
	minimum := map[string]collateral.TCB{}
	for product, tcb := range configured {
		if _, err := env.Lookup("snp.product").Spell(product); err != nil {
			return nil, fmt.Errorf("minimum TCB: %w", err)
		}
		// A minimum of zero would accept any firmware, and an FMC before Turin would accept none.
		isZero := tcb == SNPTCB{}
		misplacedFMC := tcb.FMC > 0 && product != collateral.Turin
		if isZero || misplacedFMC {
			return nil, fmt.Errorf("the minimum TCB of %s must set a version above zero, and fmc only for Turin",
				product)
		}
		minimum[product] = collateral.TCB(tcb)
	}
	return minimum, nil
}

// A Caller is what the verifier needs to know about one request. The zero
// Caller can assert nothing, and its evidence is never fresh.
type Caller struct {
	// Redeem spends a nonce, or returns an error. It is called only once all else
	// has verified, so forged evidence spends nothing.
	Redeem func(ctx context.Context, nonce string) error
	// Issued reports whether a nonce is one for Redeem. Others in an issuer's token are ignored.
	Issued func(nonce string) bool
	// MayAssert returns nil if the caller's bare claims count.
	MayAssert func() error

	// A young token of an issuer is fresh without a nonce if it names ProvenKey, a public
	// JWK that the caller has just shown to hold; or if it names any key and
	// IsBroker, which reports that the caller will encrypt to that key.
	ProvenKey json.RawMessage
	IsBroker  func() (bool, error)

	// Peer names the sender. Fetches that its invalid evidence causes count against its rate limit.
	Peer string
}

// A Result describes an attestation token that verified.
type Result struct {
	Env *env.Env
	// Causes says, for each of the risks in Env, what raised it.
	Causes map[env.Risk]string
	// Key is the public JWK that the guest bound to its evidence, or nil.
	Key json.RawMessage
	// KeyThumbprint is the RFC 7638 thumbprint of the key that the guest named. It is set
	// without Key if a token names the key only by thumbprint, and the caller did not prove that key.
	KeyThumbprint string
	// Chain leads from the certificate of the platform that made the evidence to a root. It must not be changed.
	Chain []*x509.Certificate
}

// Verify checks an attestation token. Its error wraps [ErrMalformed],
// [ErrInvalid], or an error of the caller's functions.
func (v *Verifier) Verify(ctx context.Context, token string, caller Caller) (*Result, error) {
	if isJWT(token) {
		return v.verifyIssued(ctx, strings.TrimSpace(token), caller)
	}
	document, err := decodeBase64(token)
	if err != nil {
		return nil, fmt.Errorf("%w: it is neither a JWT nor base64", ErrMalformed)
	}
	fields, err := splitObject(document)
	if err != nil {
		return nil, err
	}
	if _, hasEvidence := fields["evidence"]; hasEvidence {
		return v.verifyEvidence(ctx, fields, caller)
	}
	return v.acceptAsserted(document, caller)
}

func (v *Verifier) verifyAt() time.Time {
	if !v.config.VerifyAt.IsZero() {
		return v.config.VerifyAt
	}
	return v.config.Now()
}

// setOwner gives the claims the configured owner of their platform, unless their source has named one.
func (v *Verifier) setOwner(claims *env.Env) {
	if claims.Owner == "" {
		claims.Owner = v.owners[claims.PlatformID]
	}
}

// result adds the claims that every source has.
func (v *Verifier) result(f *finding.Finding, source string) *Result {
	f.Env.Source = source
	// AMD gives VLEKs only to cloud providers, whose guests start in the provider's firmware.
	if f.Env.SNP.Signer == collateral.SignerVLEK {
		f.SetSharedFirmware()
	}
	if f.Env.AttestedAt.IsZero() {
		f.Env.AttestedAt = v.config.Now().UTC().Truncate(time.Second)
	}
	if f.Env.Risks == nil {
		f.Env.Risks = []env.Risk{}
	}
	return &Result{Env: &f.Env, Causes: f.Causes, Chain: f.Chain}
}

func (r *Result) withKey(key *jose.PublicKey) *Result {
	if key != nil {
		r.Key = key.JWK()
		r.KeyThumbprint = key.Thumbprint()
	}
	return r
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrInvalid, fmt.Errorf(format, args...))
}
