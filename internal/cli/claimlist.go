package cli

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// This file reads the list in 'reference-set add-release --from-file'.

var (
	// claimLinePattern matches a claim and its values, as in "tdx.rtmr0 = a, b".
	claimLinePattern = regexp.MustCompile(`^([a-z][a-z0-9_.]{0,40})(?:\s*[:=,]\s*|\s+)(\S.*)$`)
	commentPattern   = regexp.MustCompile(`(?m)(^|[ \t])#.*$`)
	// structuredPattern matches what only JSON and YAML have.
	structuredPattern = regexp.MustCompile(`(?m)^\s*(\{|- |---)|:\s*(\[|$)`)
)

// claimValues has the values of each claim, by its path.
type claimValues map[string]policyengine.Values

// readClaimList reads a file with a claim on each line, or JSON or YAML that maps claims to values.
func readClaimList(cmd *cobra.Command, path string) (claimValues, error) {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	claims := claimValues{}
	uncommented := commentPattern.ReplaceAllString(string(text), "")
	if manifest.HasExtension(path) || structuredPattern.MatchString(uncommented) {
		if err := claims.addDocument(text); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	} else {
		for i, line := range strings.Split(uncommented, "\n") {
			if err := claims.addLine(strings.TrimSpace(line)); err != nil {
				return nil, fmt.Errorf("%s, line %d: %w", path, i+1, err)
			}
		}
	}
	if len(claims) == 0 {
		return nil, fmt.Errorf("%s lists no value", path)
	}
	return claims, nil
}

func (c claimValues) add(name string, value any) error {
	claim, err := env.ParsePath(name)
	if err != nil {
		return err
	}
	// Here even a digest of the wrong length is an error, since it means a line that was cut short.
	parsed, err := claim.Parse(value)
	if err != nil {
		return err
	}
	c[claim.String()] = append(c[claim.String()], parsed)
	return nil
}

func (c claimValues) addLine(line string) error {
	name, values := splitClaimLine(line)
	for value := range strings.FieldsFuncSeq(values, isValueSeparator) {
		if err := c.add(name, value); err != nil {
			return err
		}
	}
	return nil
}

// splitClaimLine takes a digest by itself as a measurement, or as an image if it names its algorithm.
func splitClaimLine(line string) (name, values string) {
	lower := strings.ToLower(line)
	if strings.HasPrefix(lower, "sha256:") || strings.HasPrefix(lower, "sha512:") {
		return "image_digest", line
	}
	if match := claimLinePattern.FindStringSubmatch(line); match != nil {
		return match[1], match[2]
	}
	return "measurement", line
}

func isValueSeparator(r rune) bool {
	return unicode.IsSpace(r) || strings.ContainsRune(`,"'`, r)
}

func (c claimValues) addDocument(text []byte) error {
	document, err := textfile.ToJSON(text)
	if err != nil {
		return err
	}
	var listed map[string]policyengine.Values
	if err := strictjson.Unmarshal(document, &listed); err != nil {
		return errors.Join(errors.New("it must map each claim to its values"), err)
	}
	for _, name := range slices.Sorted(maps.Keys(listed)) {
		if len(listed[name]) == 0 {
			return fmt.Errorf("%s has no value", name)
		}
		for _, value := range listed[name] {
			if err := c.add(name, value); err != nil {
				return err
			}
		}
	}
	return nil
}
