package cli

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

var (
	// claimLine is a claim and its values, as in "tdx.rtmr0 = a, b".
	claimLine = regexp.MustCompile(`^([a-z][a-z0-9_.]{0,40})(?:\s*[:=,]\s*|\s+)(\S.*)$`)
	comment   = regexp.MustCompile(`(?m)(^|[ \t])#.*$`)
	// structured finds what only JSON and YAML have.
	structured = regexp.MustCompile(`(?m)^\s*(\{|- |---)|:\s*(\[|$)`)
)

// readClaimList adds to claims what a file lists.
func readClaimList(cmd *cobra.Command, path string, claims map[string]policyengine.Values) error {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return err
	}
	count := 0
	add := func(name string, value any) error {
		claim, err := env.ParsePath(name)
		if err == nil {
			value, err = claim.Parse(value) // here even a wrong length is an error: it is a line cut short
			claims[claim.String()], count = append(claims[claim.String()], value), count+1
		}
		return err
	}
	uncommented := comment.ReplaceAllString(string(text), "")
	if slices.Contains([]string{".json", ".yaml", ".yml"}, strings.ToLower(filepath.Ext(path))) || structured.MatchString(uncommented) {
		if err := readClaimObject(text, add); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	} else {
		for i, line := range strings.Split(uncommented, "\n") {
			if err := readClaimLine(strings.TrimSpace(line), add); err != nil {
				return fmt.Errorf("%s, line %d: %w", path, i+1, err)
			}
		}
	}
	if count == 0 {
		return fmt.Errorf("%s lists no value", path)
	}
	return nil
}

// readClaimLine takes a digest by itself as a measurement, or as an image if it names its algorithm.
func readClaimLine(line string, add func(name string, value any) error) error {
	name, values := "measurement", line
	if lower := strings.ToLower(line); strings.HasPrefix(lower, "sha256:") || strings.HasPrefix(lower, "sha512:") {
		name = "image_digest"
	} else if found := claimLine.FindStringSubmatch(line); found != nil {
		name, values = found[1], found[2]
	}
	for _, value := range strings.FieldsFunc(values, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,"'`, r) }) {
		if err := add(name, value); err != nil {
			return err
		}
	}
	return nil
}

func readClaimObject(text []byte, add func(name string, value any) error) error {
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
			if err := add(name, value); err != nil {
				return err
			}
		}
	}
	return nil
}
