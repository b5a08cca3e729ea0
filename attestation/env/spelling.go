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

func isLengthError(err error) bool { return errors.Is(err, ErrDigestLength) }

// A spelling maps the ways that people write a claim's values to the one in [Env].
type spelling interface {
	whole(s string) (string, error)
	part(s string) string
}

// Spell returns s as the claim, or each of its elements, is spelled in [Env].
// With an error it still returns its best reading.
func (c *Claim) Spell(s string) (string, error) {
	if c.spelling == nil {
		return s, nil
	}
	spelled, err := c.spelling.whole(s)
	if err != nil {
		return spelled, fmt.Errorf("%s: %w", c.path, err)
	}
	return spelled, nil
}

// FreeText reports whether the claim's text is compared exactly as it is written.
func (c *Claim) FreeText() bool { return c.spelling == nil }

// SpellPart is [Claim.Spell] for a prefix, a substring or a pattern.
func (c *Claim) SpellPart(s string) string {
	if c.spelling == nil {
		return s
	}
	return c.spelling.part(s)
}

// A digest lists the lengths, in bytes, that a claim can have.
type digest []int

func (d digest) whole(s string) (string, error) {
	trimmed := strings.TrimSpace(s)
	digits := lowerHex(trimmed)
	isHex := digits != "" && strings.Trim(digits, "0123456789abcdef") == ""
	if isHex && len(digits)%2 == 0 && slices.Contains(d, len(digits)/2) {
		return digits, nil
	}
	// Hex of a wrong length is also base64, but far likelier a slip. Zeros are the exception.
	if !isHex || strings.Trim(trimmed, "A") == "" {
		standard := strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(trimmed, "="))
		if raw, err := base64.RawStdEncoding.DecodeString(standard); err == nil && slices.Contains(d, len(raw)) {
			return hex.EncodeToString(raw), nil
		}
	}
	if !isHex {
		return s, fmt.Errorf("%.130q is %w", s, ErrNotDigest)
	}
	var lengths []string
	for _, size := range d {
		lengths = append(lengths, strconv.Itoa(2*size))
	}
	return digits, fmt.Errorf("%.130q is %w: %d hex digits, not %s", s, ErrDigestLength, len(digits), strings.Join(lengths, " or "))
}

func (d digest) part(s string) string {
	if spelled, err := d.whole(s); err == nil {
		return spelled
	}
	if strings.Contains(s, "${") { // the name of a variable keeps its case
		return strings.TrimPrefix(s, "0x")
	}
	return lowerHex(s)
}

func lowerHex(s string) string {
	return strings.TrimPrefix(strings.ToLower(s), "0x")
}

// An imageDigest is a digest behind the name of its algorithm.
type imageDigest struct{}

func (imageDigest) whole(s string) (string, error) {
	algorithm, value, named := strings.Cut(strings.TrimSpace(s), ":")
	if !named {
		algorithm, value = "sha256", s
	}
	algorithm = strings.ToLower(algorithm)
	size, known := map[string]int{"sha256": 32, "sha384": 48, "sha512": 64}[algorithm]
	if !known {
		return s, fmt.Errorf("%.130q is %w; write sha256:<hex>", s, ErrNotDigest)
	}
	spelled, err := digest{size}.whole(value)
	if errors.Is(err, ErrNotDigest) {
		return s, err
	}
	return algorithm + ":" + spelled, err
}

func (d imageDigest) part(s string) string {
	if spelled, err := d.whole(s); err == nil {
		return spelled
	}
	return digest{}.part(s)
}

// A hexNumber has 64 bits, and its leading zeros may be left out.
type hexNumber struct{}

func (hexNumber) whole(s string) (string, error) {
	n, err := strconv.ParseUint(lowerHex(strings.TrimSpace(s)), 16, 64)
	if err != nil {
		return s, fmt.Errorf("%.130q is %w", s, ErrNotDigest)
	}
	return fmt.Sprintf("%016x", n), nil
}

func (hexNumber) part(s string) string { return lowerHex(s) }

// names lists every value that a claim can have.
type names []string

func (n names) whole(s string) (string, error) {
	if !slices.Contains(n, s) {
		return s, fmt.Errorf("%w %.64q%s", ErrUnknownValue, s, suggest.HintOrList(s, n))
	}
	return s, nil
}

func (names) part(s string) string { return s }

// upperCase is for names such as INTEL-SA-00837.
type upperCase struct{}

func (upperCase) whole(s string) (string, error) { return strings.ToUpper(strings.TrimSpace(s)), nil }

func (upperCase) part(s string) string {
	if strings.Contains(s, "${") {
		return s
	}
	return strings.ToUpper(s)
}

type teeTypes struct{}

var teeTypeNames = names{TypeTDX, TypeSNP, "SGX", "SEV", "SEV-ES", "CCA", "CSV", "SE", "TPM", "HYGONTPM", "SYSTEM", "SAMPLE"}

func (t teeTypes) whole(s string) (string, error) {
	return teeTypeNames.whole(t.part(strings.TrimSpace(s)))
}

func (teeTypes) part(s string) string {
	if strings.Contains(s, "${") {
		return s
	}
	s = strings.ReplaceAll(strings.ToUpper(s), "_", "-")
	return strings.Replace(s, "SEV-SNP", TypeSNP, 1)
}
