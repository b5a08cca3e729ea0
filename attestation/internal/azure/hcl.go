package azure

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	_ "crypto/sha512" // the HCL may hash its claims with SHA-384 or SHA-512
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// The layout of an HCL report, which Azure calls the attestation report: a header, the hardware's
// report, and the runtime data, whose last field is the runtime claims in JSON.
const (
	hclSignature = "HCLA"

	hardwareReportOffset = 32
	runtimeDataOffset    = 1216
	reportTypeOffset     = runtimeDataOffset + 8
	hashTypeOffset       = runtimeDataOffset + 12
	claimsSizeOffset     = runtimeDataOffset + 16
	claimsOffset         = runtimeDataOffset + 20
)

// The values of the report type.
const (
	reportTypeSNP = 2
	reportTypeTDX = 4
)

// hashTypes has the values of the hash type.
var hashTypes = map[uint32]crypto.Hash{1: crypto.SHA256, 2: crypto.SHA384, 3: crypto.SHA512}

// attestationKeyID is the "kid" of the vTPM's attestation key.
const attestationKeyID = "HCLAkPub"

// An hclReport has at least claimsOffset bytes.
type hclReport []byte

func parseHCLReport(raw []byte, wantType uint32) (hclReport, error) {
	if len(raw) < claimsOffset || !bytes.HasPrefix(raw, []byte(hclSignature)) {
		return nil, errors.New("its HCL report is missing, cut short, or no HCL report")
	}
	if binary.LittleEndian.Uint32(raw[reportTypeOffset:]) != wantType {
		return nil, errors.New("its HCL report is for another TEE")
	}
	return raw, nil
}

func (h hclReport) hardwareReport() []byte { return h[hardwareReportOffset:runtimeDataOffset] }

// runtimeClaims are what the paravisor had the hardware sign.
type runtimeClaims struct {
	attestationKey *rsa.PublicKey
	userData       []byte
}

// verifyRuntimeClaims returns the claims if their digest is the hardware's report data.
// That prevents a sender from naming a vTPM key of its own.
func (h hclReport) verifyRuntimeClaims(reportData []byte) (runtimeClaims, error) {
	hashType, known := hashTypes[binary.LittleEndian.Uint32(h[hashTypeOffset:])]
	size := uint64(binary.LittleEndian.Uint32(h[claimsSizeOffset:]))
	rest := h[claimsOffset:]
	if !known || size > uint64(len(rest)) {
		return runtimeClaims{}, errors.New("their hash type is unknown, or they are cut short")
	}
	raw := rest[:size]
	digest := hashType.New()
	digest.Write(raw)
	if !finding.HasPaddedPrefix(reportData, digest.Sum(nil)) {
		return runtimeClaims{}, errors.New("the hardware report does not vouch for them")
	}
	return parseRuntimeClaims(raw)
}

func parseRuntimeClaims(raw []byte) (runtimeClaims, error) {
	var claims struct {
		Keys     []json.RawMessage `json:"keys"`
		UserData string            `json:"user-data"`
	}
	if err := strictjson.Unmarshal(raw, &claims); err != nil {
		return runtimeClaims{}, err
	}
	userData, _ := hex.DecodeString(claims.UserData) // what is not hex matches no nonce
	for _, jwk := range claims.Keys {
		parsed, err := jose.ParseJWK(jwk)
		if err != nil || parsed.ID != attestationKeyID {
			continue
		}
		if key, isRSA := parsed.Crypto().(*rsa.PublicKey); isRSA {
			return runtimeClaims{attestationKey: key, userData: userData}, nil
		}
	}
	return runtimeClaims{}, errors.New("they name no RSA key " + attestationKeyID)
}
