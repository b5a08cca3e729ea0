// Package azure verifies the vTPM of an Azure confidential VM.
//
// There the hardware attests to Microsoft's paravisor, the HCL, which names the
// key of its vTPM in runtime claims; that key signs the PCRs and the guest's nonce.
// The package guarantees each link of that chain, given a verified hardware report.
package azure

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	_ "crypto/sha512" // the HCL may hash its claims with SHA-384 or SHA-512
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/legacy/tpm2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// The layout of an HCL report.
const (
	hardwareOffset, requestOffset, claimsOffset = 32, 1216, 1236
	reportTypeSNP, reportTypeTDX                = 2, 4
	pcrCount                                    = 24
)

// Extend adds the vTPM's claims to what the hardware report showed. An error
// begins with the step that failed.
func (e *Evidence) Extend(f *finding.Finding) error {
	// Below the paravisor runs the guest, which must not be able to name a key of its own.
	if vmpl := f.Env.SNP.VMPL; vmpl != nil && *vmpl != 0 {
		return fmt.Errorf("HCL report: it comes from VMPL %d, and the paravisor runs at 0", *vmpl)
	}
	key, userData, err := e.runtimeClaims(f.Bound)
	if err != nil {
		return fmt.Errorf("HCL runtime claims: %w", err)
	}
	nonce, err := e.quote.verify(key)
	if err != nil {
		return fmt.Errorf("TPM quote: %w", err)
	}
	if e.version == 2 && !hasPadded(userData, nonce) {
		return errors.New("HCL runtime claims: their user-data is not the nonce of the TPM quote")
	}
	f.SetSharedFirmware()
	f.Bound, f.Env.TPM = nonce, map[string]string{}
	for i, pcr := range e.quote.PCRs {
		f.Env.TPM[fmt.Sprint("pcr", i)] = finding.Hex(pcr)
	}
	return nil
}

func hasPadded(field, value []byte) bool {
	rest, found := bytes.CutPrefix(field, value)
	return found && finding.AllZero(rest)
}

func (e *Evidence) runtimeClaims(reportData []byte) (key *rsa.PublicKey, userData []byte, err error) {
	request := e.hcl[requestOffset:]
	hash, known := map[uint32]crypto.Hash{1: crypto.SHA256, 2: crypto.SHA384, 3: crypto.SHA512}[binary.LittleEndian.Uint32(request[12:])]
	size := uint64(binary.LittleEndian.Uint32(request[16:]))
	if !known || size > uint64(len(e.hcl)-claimsOffset) {
		return nil, nil, errors.New("their hash type is unknown, or they are cut short")
	}
	raw, digest := e.hcl[claimsOffset:][:size], hash.New()
	if digest.Write(raw); !hasPadded(reportData, digest.Sum(nil)) {
		return nil, nil, errors.New("the hardware report does not vouch for them")
	}
	var claims struct {
		Keys     []json.RawMessage `json:"keys"`
		UserData string            `json:"user-data"`
	}
	if err := strictjson.Unmarshal(raw, &claims); err != nil {
		return nil, nil, err
	}
	userData, _ = hex.DecodeString(claims.UserData) // what is not hex matches no nonce
	for _, jwk := range claims.Keys {
		if parsed, err := jose.ParseJWK(jwk); err == nil && parsed.ID == "HCLAkPub" {
			if key, isRSA := parsed.Crypto().(*rsa.PublicKey); isRSA {
				return key, userData, nil
			}
		}
	}
	return nil, nil, errors.New("they name no RSA key HCLAkPub")
}

// verify returns the quote's nonce, if key signed it and it covers exactly these PCRs.
func (q *tpmQuote) verify(key *rsa.PublicKey) ([]byte, error) {
	digest := sha256.Sum256(q.Message)
	if rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], q.Signature) != nil {
		return nil, errors.New("the vTPM's key did not sign it")
	}
	// The key also signs other things, for any user of the TPM. Only what the TPM made itself begins with this.
	const tpmGenerated = 0xff544347
	attested, err := tpm2.DecodeAttestationData(q.Message)
	if err != nil || attested.Magic != tpmGenerated || attested.Type != tpm2.TagAttestQuote {
		return nil, errors.New("what the vTPM signed is not a quote")
	}
	info := attested.AttestedQuoteInfo
	if selected := info.PCRSelection; selected.Hash != tpm2.AlgSHA256 || len(selected.PCRs) != pcrCount || slices.Max(selected.PCRs) != pcrCount-1 {
		return nil, fmt.Errorf("it does not cover the %d SHA-256 PCRs", pcrCount)
	}
	if len(q.PCRs) != pcrCount || slices.ContainsFunc(q.PCRs, func(pcr hexBytes) bool { return len(pcr) != sha256.Size }) {
		return nil, fmt.Errorf("it must come with %d PCRs of %d bytes", pcrCount, sha256.Size)
	}
	if sum := sha256.Sum256(slices.Concat(q.PCRs...)); !bytes.Equal(sum[:], info.PCRDigest) {
		return nil, errors.New("the PCRs are not those that it signs")
	}
	return attested.ExtraData, nil
}
