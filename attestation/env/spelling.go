package env

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// Errors that [Claim.Spell] wraps.
var (
	// ErrUnknownValue means that the claim takes one of a few names, and this is none of them.
	ErrUnknownValue = errors.New("unknown value")
	// ErrNotDigest means that the text is neither hex nor base64 of a likely length.
	ErrNotDigest = errors.New("not a digest in hex or base64")
	// ErrDigestLength means that no hardware gives the claim a digest of this length.
	ErrDigestLength = errors.New("a digest of an impossible length")
)

// A spelling maps the ways that people write a claim's values to the one in [Env].
type spelling interface {
	// spell takes a complete value. With an error it still returns its best reading.
	spell(s string) (string, error)
	// spellPart takes a prefix, a substring or a pattern.
	spellPart(s string) string
}

// Spell returns s as the claim, or each of its elements, is spelled in [Env].
// With an error it still returns its best reading.
func (c *Claim) Spell(s string) (string, error) {
	if c.spelling == nil {
		return s, nil
	}
	spelled, err := c.spelling.spell(s)
	if err != nil {
		return spelled, fmt.Errorf("%s: %w", c.path, err)
	}
	return spelled, nil
}

// FreeText reports whether the claim's text is compared exactly as it is written.
func (c *Claim) FreeText() bool { return c.spelling == nil }

// IsHex reports whether the claim's value is text of hex digits, such as a digest or "snp.policy".
func (c *Claim) IsHex() bool {
	switch c.spelling.(type) {
	case digest, imageDigest, hexNumber:
		return true
	default:
		return false
	}
}

// SpellPart is [Claim.Spell] for a prefix, a substring or a pattern.
func (c *Claim) SpellPart(s string) string {
	if c.spelling == nil {
		return s
	}
	return c.spelling.spellPart(s)
}

// A digest lists the lengths, in bytes, that a claim can have.
type digest []int

func (d digest) spell(s string) (string, error) {
	trimmed := strings.TrimSpace(s)
	digits := lowerHex(trimmed)
	isHex := digits != "" && strings.Trim(digits, "0123456789abcdef") == ""
	if isHex && len(digits)%2 == 0 && slices.Contains(d, len(digits)/2) {
		return digits, nil
	}
	// Hex of a wrong length is also base64, but far more likely a mistake. The exception is zeros in base64.
	isBase64Zeros := strings.Trim(trimmed, "A") == ""
	if !isHex || isBase64Zeros {
		raw, err := decodeBase64(trimmed)
		if err == nil && slices.Contains(d, len(raw)) {
			return hex.EncodeToString(raw), nil
		}
	}
	if !isHex {
		return s, fmt.Errorf("%.130q is %w", s, ErrNotDigest)
	}
	return digits, fmt.Errorf("%.130q is %w: %d hex digits, not %s", s, ErrDigestLength, len(digits), d.hexLengths())
}

// hexLengths describes the lengths in hex digits, such as "96 or 64".
func (d digest) hexLengths() string {
	var lengths []string
	for _, size := range d {
		lengths = append(lengths, strconv.Itoa(2*size))
	}
	return strings.Join(lengths, " or ")
}

// decodeBase64 takes either alphabet, with or without padding.
func decodeBase64(s string) ([]byte, error) {
	unpadded := strings.TrimRight(s, "=")
	return base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(unpadded))
}

func (d digest) spellPart(s string) string {
	if spelled, err := d.spell(s); err == nil {
		return spelled
	}
	if hasVariable(s) {
		return strings.TrimPrefix(s, "0x")
	}
	return lowerHex(s)
}

// hasVariable reports whether s refers to a policy variable, whose name must keep its case.
func hasVariable(s string) bool { return strings.Contains(s, "${") }

func lowerHex(s string) string {
	return strings.TrimPrefix(strings.ToLower(s), "0x")
}

// An imageDigest is a digest behind the name of its algorithm.
type imageDigest struct{}

var imageDigestSizes = map[string]int{"sha256": 32, "sha384": 48, "sha512": 64}

func (imageDigest) spell(s string) (string, error) {
	algorithm, value, named := strings.Cut(strings.TrimSpace(s), ":")
	if !named {
		algorithm = "sha256"
		value = s
	}
	algorithm = strings.ToLower(algorithm)
	size, known := imageDigestSizes[algorithm]
	if !known {
		return s, fmt.Errorf("%.130q is %w; write sha256:<hex>", s, ErrNotDigest)
	}
	spelled, err := digest{size}.spell(value)
	if errors.Is(err, ErrNotDigest) {
		return s, err
	}
	return algorithm + ":" + spelled, err
}

func (d imageDigest) spellPart(s string) string {
	if spelled, err := d.spell(s); err == nil {
		return spelled
	}
	return digest{}.spellPart(s)
}

// A hexNumber has 64 bits, and its leading zeros may be left out.
type hexNumber struct{}

func (hexNumber) spell(s string) (string, error) {
	n, err := strconv.ParseUint(lowerHex(strings.TrimSpace(s)), 16, 64)
	if err != nil {
		return s, fmt.Errorf("%.130q is %w", s, ErrNotDigest)
	}
	return fmt.Sprintf("%016x", n), nil
}

func (hexNumber) spellPart(s string) string { return lowerHex(s) }

// oneOf lists every value that a claim can have.
type oneOf []string

func (values oneOf) spell(s string) (string, error) {
	if !slices.Contains(values, s) {
		return s, fmt.Errorf("%w %.64q%s", ErrUnknownValue, s, suggest.HintOrList(s, values))
	}
	return s, nil
}

func (oneOf) spellPart(s string) string { return s }

// upperCase is for names such as INTEL-SA-00837.
type upperCase struct{}

func (upperCase) spell(s string) (string, error) { return strings.ToUpper(strings.TrimSpace(s)), nil }

func (upperCase) spellPart(s string) string {
	if hasVariable(s) {
		return s
	}
	return strings.ToUpper(s)
}

// teeType takes any case, underscores for hyphens, and SEV-SNP for SNP.
type teeType struct{}

func (t teeType) spell(s string) (string, error) {
	return teeTypes.spell(t.spellPart(strings.TrimSpace(s)))
}

func (teeType) spellPart(s string) string {
	if hasVariable(s) {
		return s
	}
	s = strings.ReplaceAll(strings.ToUpper(s), "_", "-")
	return strings.Replace(s, "SEV-SNP", TypeSNP, 1)
}
