package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// machineSizeClaim is the one claim that differs between guests of the same image, since it measures their size.
const machineSizeClaim = "tdx.rtmr0"

type addReleaseOptions struct {
	evidence       evidenceFlags
	name           string
	fromEvidence   []string
	fromFile       string
	fromDecision   string
	with           []string
	without        []string
	measuresKernel bool
	notBefore      string
	expiresAt      string
	asJSON         bool
}

func addReleaseCommand() *cobra.Command {
	o := new(addReleaseOptions)
	cmd := &cobra.Command{
		Use:   "add-release SET --from EVIDENCE",
		Short: "Add a release, from a known-good guest or a list",
		Long: "Add a release to a reference set, given by id or name. " +
			"--from verifies a guest's evidence or token, and takes its\n" +
			"measurement, image, init data and boot registers. " +
			"--from-file reads lines such as 'tdx.rtmr0 <digest>', or JSON or YAML\n" +
			"that maps claims to values. Together they may give several values of RTMR0, one for each size of machine.",
		Args: exactArgs(1),
		RunE: o.run,
	}
	o.evidence.define(cmd)
	flags := cmd.Flags()
	flags.StringVar(&o.name, "name", "", "the release's name (default: from the date and its claims)")
	flags.StringArrayVar(&o.fromEvidence, "from", nil, "take the values from this evidence `file` (may repeat)")
	flags.StringVar(&o.fromFile, "from-file", "", "take the values from this `list`")
	flags.StringVar(&o.fromDecision, "from-decision", "",
		"take the values from the guest in the decision with this `id`")
	flags.StringSliceVar(&o.with, "with", nil, "also take these `claims` from the evidence")
	flags.StringSliceVar(&o.without, "without", nil, "leave these `claims` out")
	flags.BoolVar(&o.measuresKernel, "measures-kernel", false,
		"the measurement covers the kernel, as in an SNP direct boot")
	flags.StringVar(&o.notBefore, "not-before", "", "the release counts from this `time`")
	flags.StringVar(&o.expiresAt, "expires-at", "", "the release counts until this `time`")
	addLookupFlag(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *addReleaseOptions) run(cmd *cobra.Command, args []string) error {
	if o.fromEvidence == nil && o.fromFile == "" && o.fromDecision == "" {
		return usageError(cmd, errors.New("give --from, --from-file or --from-decision"))
	}
	claims, err := o.collectClaims(cmd)
	if err != nil {
		return err
	}
	notBefore, err := parseOptionalTime(o.notBefore)
	if err != nil {
		return err
	}
	expiresAt, err := parseOptionalTime(o.expiresAt)
	if err != nil {
		return err
	}
	release := policyengine.Release{
		Name:           cmp.Or(o.name, policyengine.ReleaseName(claims, time.Now())),
		Claims:         claims,
		MeasuresKernel: o.measuresKernel,
		NotBefore:      notBefore,
		ExpiresAt:      expiresAt,
	}
	set, err := editReferenceSet(cmd, args[0], func(set *releaseList) error {
		set.Releases = append(set.Releases, release)
		return nil
	})
	if err != nil {
		return err
	}
	return printRelease(cmd, set, release.Name, o.asJSON)
}

// parseOptionalTime returns the zero time for "".
func parseOptionalTime(text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	return config.ParseTime(text)
}

// collectClaims merges the claims of all sources, and removes those in --without.
func (o *addReleaseOptions) collectClaims(cmd *cobra.Command) (claimValues, error) {
	claims := claimValues{}
	for _, path := range o.fromEvidence {
		guest, err := o.evidence.verifiedClaims(cmd, path)
		if err != nil {
			return nil, err
		}
		if err := o.mergeGuest(cmd, claims, guest, path); err != nil {
			return nil, err
		}
	}
	if o.fromDecision != "" {
		if err := o.mergeDecision(cmd, claims); err != nil {
			return nil, err
		}
	}
	if o.fromFile != "" {
		listed, err := readClaimList(cmd, o.fromFile)
		if err != nil {
			return nil, err
		}
		if err := o.merge(claims, listed, o.fromFile); err != nil {
			return nil, err
		}
	}
	for _, name := range o.without {
		path, err := env.ParsePath(name)
		if err != nil {
			return nil, fmt.Errorf("--without: %w", err)
		}
		delete(claims, path.String())
	}
	return claims, nil
}

func (o *addReleaseOptions) mergeDecision(cmd *cobra.Command, claims claimValues) error {
	decision, err := getDecision(cmd, o.fromDecision)
	if err != nil {
		return err
	}
	guest := decision.Claims()
	if guest == nil {
		return errors.New("the decision has no verified claims")
	}
	return o.mergeGuest(cmd, claims, guest, "the decision")
}

// mergeGuest adds the claims that identify a guest's image, and those in --with. source names the guest in messages.
func (o *addReleaseOptions) mergeGuest(cmd *cobra.Command, claims claimValues, guest *env.Env, source string) error {
	for _, risk := range guest.Risks {
		if risk == env.RiskDebug || risk == env.RiskSimulated {
			printWarnings(cmd, fmt.Sprintf("%s has the risk %q: %s", source, risk, risk.Meaning()))
		}
	}
	found := policyengine.ReleaseClaims(guest)
	for _, name := range o.with {
		path, err := env.ParsePath(name)
		if err != nil {
			return fmt.Errorf("--with: %w", err)
		}
		value := path.Value(guest)
		if !env.IsScalar(value) {
			return fmt.Errorf("--with: %s has no single value of %s", source, path)
		}
		found[path.String()] = policyengine.Values{value}
	}
	if mayMeasureOnlyFirmware(guest) {
		printWarnings(cmd, source+" has only a launch measurement. "+
			"If it is of an Azure VM, that is Microsoft's firmware, and the release admits every such VM")
	}
	return o.merge(claims, found, source)
}

// mayMeasureOnlyFirmware reports whether an issuer's token for an SNP guest has nothing but its launch measurement.
func mayMeasureOnlyFirmware(guest *env.Env) bool {
	isIssuedForSNP := guest.Source == env.SourceIssuer && guest.TEEType == env.TypeSNP
	hasInitData := strings.Trim(guest.InitData, "0") != ""
	identifiesImage := guest.TPM != nil || guest.ImageDigest != "" || hasInitData
	return isIssuedForSNP && !identifiesImage
}

// merge adds found to claims. It refuses the values of two images, since one release would admit every mixture of them.
func (o *addReleaseOptions) merge(claims, found claimValues, source string) error {
	for _, name := range slices.Sorted(maps.Keys(found)) {
		isNew := func(value any) bool { return !slices.Contains(claims[name], value) }
		differs := claims[name] != nil && slices.ContainsFunc(found[name], isNew)
		mayDiffer := name == machineSizeClaim || slices.Contains(o.without, name)
		if differs && !mayDiffer {
			return fmt.Errorf("%s has another %s than the evidence before it, so it belongs in a release of its own",
				source, name)
		}
		claims[name] = append(claims[name], found[name]...)
	}
	return nil
}
