package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// releaseFlags describe a release.
type releaseFlags struct {
	*evidenceFlags
	name, fromFile, fromDecision, notBefore, expiresAt string
	from, with, without                                []string
	measuresKernel                                     bool
}

func addReleaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add-release SET --from EVIDENCE", Short: "Add a release, from a known-good guest or a list", Args: takes(1, 1),
		Long: "Add a release to a reference set, given by id or name. --from verifies a guest's evidence or token, and takes its\n" +
			"measurement, image, init data and boot registers. --from-file reads lines such as 'tdx.rtmr0 <digest>', or JSON or YAML\n" +
			"that maps claims to values. Together they may give several values of RTMR0, one for each size of machine.",
	}
	r, flags, asJSON := &releaseFlags{evidenceFlags: newEvidenceFlags(cmd)}, cmd.Flags(), jsonFlag(cmd)
	lookupFlag(cmd)
	flags.StringVar(&r.name, "name", "", "the release's name (default: from the date and its claims)")
	flags.StringArrayVar(&r.from, "from", nil, "take the values from this evidence `file` (may repeat)")
	flags.StringVar(&r.fromFile, "from-file", "", "take the values from this `list`")
	flags.StringVar(&r.fromDecision, "from-decision", "", "take the values from the guest in the decision with this `id`")
	flags.StringSliceVar(&r.with, "with", nil, "also take these `claims` from the evidence")
	flags.StringSliceVar(&r.without, "without", nil, "leave these `claims` out")
	flags.BoolVar(&r.measuresKernel, "measures-kernel", false, "the measurement covers the kernel, as in an SNP direct boot")
	flags.StringVar(&r.notBefore, "not-before", "", "the release counts from this `time`")
	flags.StringVar(&r.expiresAt, "expires-at", "", "the release counts until this `time`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		release, err := r.release(cmd)
		if err != nil {
			return err
		}
		return editReleases(cmd, args[0], release.Name, *asJSON, func(releases []policyengine.Release) ([]policyengine.Release, error) {
			return append(releases, release), nil
		})
	}
	return cmd
}

func (r *releaseFlags) release(cmd *cobra.Command) (release policyengine.Release, err error) {
	if release.Claims = map[string]policyengine.Values{}; r.from == nil && r.fromFile+r.fromDecision == "" {
		return release, usageError(cmd, errors.New("give --from, --from-file or --from-decision"))
	}
	for _, path := range r.from {
		result, err := r.verify(cmd, path)
		if err == nil {
			err = r.takeClaims(cmd, path, result.Env, release.Claims)
		}
		if err != nil {
			return release, err
		}
	}
	if r.fromDecision != "" {
		d, err := getDecision(cmd, r.fromDecision)
		if err == nil && d.Claims() == nil {
			err = errors.New("the decision has no verified claims")
		} else if err == nil {
			err = r.takeClaims(cmd, "the decision", d.Claims(), release.Claims)
		}
		if err != nil {
			return release, err
		}
	}
	if r.fromFile != "" {
		listed := map[string]policyengine.Values{}
		if err := readClaimList(cmd, r.fromFile, listed); err != nil {
			return release, err
		}
		if err := r.merge(release.Claims, listed, r.fromFile); err != nil {
			return release, err
		}
	}
	for _, name := range r.without {
		path, err := env.ParsePath(name)
		if err != nil {
			return release, fmt.Errorf("--without: %w", err)
		}
		delete(release.Claims, path.String())
	}
	for text, into := range map[*string]*time.Time{&r.notBefore: &release.NotBefore, &r.expiresAt: &release.ExpiresAt} {
		if *text != "" {
			if *into, err = config.ParseTime(*text); err != nil {
				return release, err
			}
		}
	}
	release.MeasuresKernel = r.measuresKernel
	release.Name = cmp.Or(r.name, policyengine.ReleaseName(release.Claims, time.Now()))
	return release, nil
}

func (r *releaseFlags) takeClaims(cmd *cobra.Command, file string, e *env.Env, claims map[string]policyengine.Values) error {
	for _, risk := range e.Risks {
		if risk == env.RiskDebug || risk == env.RiskSimulated {
			printWarnings(cmd, []string{fmt.Sprintf("%s has the risk %q: %s", file, risk, risk.Meaning())})
		}
	}
	found := policyengine.ReleaseClaims(e)
	for _, name := range r.with {
		path, err := env.ParsePath(name)
		if err != nil {
			return fmt.Errorf("--with: %w", err)
		} else if !env.IsScalar(path.Value(e)) {
			return fmt.Errorf("--with: %s has no single value of %s", file, path)
		}
		found[path.String()] = policyengine.Values{path.Value(e)}
	}
	if e.Source == env.SourceIssuer && e.TEEType == env.TypeSNP && e.TPM == nil && e.ImageDigest == "" && strings.Trim(e.InitData, "0") == "" {
		printWarnings(cmd, []string{file + " has only a launch measurement. If it is of an Azure VM, that is Microsoft's firmware, and the release admits every such VM"})
	}
	return r.merge(claims, found, file)
}

// merge refuses the values of two images, since one release would admit every mixture of them.
func (r *releaseFlags) merge(claims, found map[string]policyengine.Values, file string) error {
	for _, name := range slices.Sorted(maps.Keys(found)) {
		isNew := func(value any) bool { return !slices.Contains(claims[name], value) }
		if name != "tdx.rtmr0" && claims[name] != nil && slices.ContainsFunc(found[name], isNew) && !slices.Contains(r.without, name) {
			return fmt.Errorf("%s has another %s than the evidence before it, so it belongs in a release of its own", file, name)
		}
		claims[name] = append(claims[name], found[name]...)
	}
	return nil
}

func retireReleaseCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "retire-release SET NAME", Short: "Revoke a release, which ends its live sessions, or let it expire", Args: takes(2, 2)}
	at, asJSON := cmd.Flags().String("at", "", "let it expire at this `time` instead"), jsonFlag(cmd)
	lookupFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return editReleases(cmd, args[0], args[1], *asJSON, func(releases []policyengine.Release) (_ []policyengine.Release, err error) {
			switch i := slices.IndexFunc(releases, func(r policyengine.Release) bool { return r.Name == args[1] }); {
			case i < 0:
				err = no(fmt.Errorf("the set has no release %q", args[1]))
			case *at == "":
				releases[i].Revoked = true
			default:
				before := releases[i].ExpiresAt
				if releases[i].ExpiresAt, err = config.ParseTime(*at); err == nil && !before.IsZero() && before.Before(releases[i].ExpiresAt) {
					err = fmt.Errorf("the release already expires earlier, at %s", cell(before))
				}
			}
			return releases, err
		})
	}
	return cmd
}

// editReleases changes a set without losing what someone else has saved meanwhile, and shows the release with the given name.
func editReleases(cmd *cobra.Command, set, name string, asJSON bool, edit func([]policyengine.Release) ([]policyengine.Release, error)) error {
	path, err := findSet(cmd, set)
	for attempt := 0; err == nil; attempt++ {
		var etag string
		var s struct {
			Releases []policyengine.Release `json:"releases"`
			Warnings []string               `json:"warnings,omitzero"`
		}
		if err = call(cmd, apiclient.Call{Method: http.MethodGet, Path: path, Into: &s, ETag: &etag}); err != nil {
			break
		}
		if s.Releases, err = edit(s.Releases); err != nil {
			break
		}
		err = call(cmd, apiclient.Call{Method: http.MethodPatch, Path: path, Body: s, Header: map[string]string{"If-Match": etag}, Into: &s})
		if api.CodeOf(err) == api.PreconditionFailed && attempt < 20 {
			err = nil
		} else if i := slices.IndexFunc(s.Releases, func(r policyengine.Release) bool { return r.Name == name }); err == nil && i >= 0 {
			printWarnings(cmd, slices.DeleteFunc(s.Warnings, func(w string) bool { return !strings.HasPrefix(w, fmt.Sprintf("releases[%d]", i)) }))
			return showRelease(cmd, s.Releases[i], asJSON)
		}
	}
	return err
}

// findSet returns the path of the set that a word means or, failing that, of the only one with this name anywhere.
func findSet(cmd *cobra.Command, set string) (string, error) {
	o := objects{iam.ReferenceSets}
	var found map[string]any
	err := lookUpToChange(cmd, o.Kind, set, func(id string) error {
		return call(cmd, apiclient.Call{Method: http.MethodGet, Path: o.path(id), Into: &found})
	})
	isMissing := api.CodeOf(err) == api.NotFound || api.CodeOf(err) == api.Forbidden
	if !isMissing || flagText(cmd, "account") != "" {
		return o.path(textOf(found, "id")), err
	}
	switch named, _ := o.fetchAll(cmd, url.Values{"name": {set}}); len(named) { // if that fails too, the first error says more
	case 0:
		return "", err
	case 1:
		found, _ = named[0].(map[string]any)
		return o.path(textOf(found, "id")), nil
	default:
		return "", fmt.Errorf("%d reference sets have the name %q; give an id, or --account", len(named), set)
	}
}

func showRelease(cmd *cobra.Command, r policyengine.Release, asJSON bool) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), map[string]any{"release": r})
	}
	rows := [][]string{{"release", r.Name}, {"revoked", fmt.Sprint(r.Revoked)}}
	if !r.ExpiresAt.IsZero() {
		rows = append(rows, []string{"expires_at", cell(r.ExpiresAt)})
	}
	for _, name := range slices.Sorted(maps.Keys(r.Claims)) {
		values := cell(r.Claims[name][0])
		if more := len(r.Claims[name]) - 1; more > 0 {
			values += fmt.Sprintf(" and %d more", more)
		}
		rows = append(rows, []string{name, values})
	}
	return printTable(cmd.OutOrStdout(), rows)
}
