package azure

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/legacy/tpm2"
)

const (
	pcrCount = 24
	// tpmGeneratedValue begins every structure that a TPM made itself.
	tpmGeneratedValue = 0xff544347
)

type tpmQuote struct {
	Signature hexBytes   `json:"signature"`
	Message   hexBytes   `json:"message"` // a TPMS_ATTEST
	PCRs      []hexBytes `json:"pcrs"`
}

// verify returns the quote's nonce, if key signed it and it covers exactly these PCRs.
func (q *tpmQuote) verify(key *rsa.PublicKey) ([]byte, error) {
	digest := sha256.Sum256(q.Message)
	if err := rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], q.Signature); err != nil {
		return nil, errors.New("the vTPM's key did not sign it")
	}
	// The key also signs other data, for any user of the TPM, but none that begins with tpmGeneratedValue.
	attested, err := tpm2.DecodeAttestationData(q.Message)
	if err != nil || attested.Magic != tpmGeneratedValue || attested.Type != tpm2.TagAttestQuote {
		return nil, errors.New("what the vTPM signed is not a quote")
	}
	if err := q.checkPCRs(attested.AttestedQuoteInfo); err != nil {
		return nil, err
	}
	return attested.ExtraData, nil
}

// checkPCRs compares the PCRs with their signed digest. The digest is of their concatenation, so the selection
// and the sizes must be exact, or a sender could present one PCR's value as another's.
func (q *tpmQuote) checkPCRs(info *tpm2.QuoteInfo) error {
	selected := info.PCRSelection
	selectsAll := len(selected.PCRs) == pcrCount && slices.Max(selected.PCRs) == pcrCount-1
	if selected.Hash != tpm2.AlgSHA256 || !selectsAll {
		return fmt.Errorf("it does not cover the %d SHA-256 PCRs", pcrCount)
	}
	hasWrongSize := func(pcr hexBytes) bool { return len(pcr) != sha256.Size }
	if len(q.PCRs) != pcrCount || slices.ContainsFunc(q.PCRs, hasWrongSize) {
		return fmt.Errorf("it must come with %d PCRs of %d bytes", pcrCount, sha256.Size)
	}
	digest := sha256.Sum256(slices.Concat(q.PCRs...))
	if !bytes.Equal(digest[:], info.PCRDigest) {
		return errors.New("the PCRs are not those that it signs")
	}
	return nil
}
