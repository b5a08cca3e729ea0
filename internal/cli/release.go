package cli

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// maxEditRetries bounds how often an edit starts again because someone else has changed the set.
const maxEditRetries = 20

type retireReleaseOptions struct {
	at     string
	asJSON bool
}

func retireReleaseCommand() *cobra.Command {
	o := new(retireReleaseOptions)
	cmd := &cobra.Command{
		Use:   "retire-release SET NAME",
		Short: "Revoke a release, which ends its live sessions, or let it expire",
		Args:  exactArgs(2),
		RunE:  o.run,
	}
	cmd.Flags().StringVar(&o.at, "at", "", "let it expire at this `time` instead")
	addLookupFlag(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *retireReleaseOptions) run(cmd *cobra.Command, args []string) error {
	releaseName := args[1]
	set, err := editReferenceSet(cmd, args[0], func(set *releaseList) error { return o.retire(set, releaseName) })
	if err != nil {
		return err
	}
	return printRelease(cmd, set, releaseName, o.asJSON)
}

func (o *retireReleaseOptions) retire(set *releaseList, name string) error {
	index, err := set.find(name)
	if err != nil {
		return err
	}
	release := &set.Releases[index]
	if o.at == "" {
		release.Revoked = true
		return nil
	}
	expiresAt, err := config.ParseTime(o.at)
	if err != nil {
		return err
	}
	// Retiring a release must not extend its life.
	if !release.ExpiresAt.IsZero() && release.ExpiresAt.Before(expiresAt) {
		return fmt.Errorf("the release already expires earlier, at %s", formatValue(release.ExpiresAt))
	}
	release.ExpiresAt = expiresAt
	return nil
}

// A releaseList is the part of a reference set that the release commands read and write.
type releaseList struct {
	Releases []policyengine.Release `json:"releases"`
	Warnings []string               `json:"warnings,omitzero"`
}

// find returns the index of a release.
func (l *releaseList) find(name string) (int, error) {
	index := slices.IndexFunc(l.Releases, func(r policyengine.Release) bool { return r.Name == name })
	if index < 0 {
		return 0, asFailure(fmt.Errorf("the set has no release %q", name))
	}
	return index, nil
}

// editReferenceSet changes a set without losing what someone else has saved meanwhile, and returns it as saved.
func editReferenceSet(cmd *cobra.Command, name string, edit func(*releaseList) error) (*releaseList, error) {
	id, err := findReferenceSet(cmd, name)
	if err != nil {
		return nil, err
	}
	for retries := 0; ; retries++ {
		set, err := tryEdit(cmd, objectPath(object.ReferenceSets, id), edit)
		if api.CodeOf(err) != api.PreconditionFailed || retries == maxEditRetries {
			return set, err
		}
	}
}

// tryEdit reads a set, edits it, and saves it unless it has changed since it was read.
func tryEdit(cmd *cobra.Command, path string, edit func(*releaseList) error) (*releaseList, error) {
	set := new(releaseList)
	var etag string
	if err := callServer(cmd, apiclient.Call{Method: http.MethodGet, Path: path, Into: set, ETag: &etag}); err != nil {
		return nil, err
	}
	if err := edit(set); err != nil {
		return nil, err
	}
	saved := new(releaseList)
	err := callServer(cmd, apiclient.Call{
		Method: http.MethodPatch,
		Path:   path,
		Header: map[string]string{"If-Match": etag},
		Body:   set,
		Into:   saved,
	})
	if err != nil {
		return nil, err
	}
	return saved, nil
}

// findReferenceSet returns the id of the set that a name means or, failing that, of the only one so named anywhere.
func findReferenceSet(cmd *cobra.Command, name string) (string, error) {
	var set map[string]any
	lookUpErr := lookUpToChange(cmd, object.ReferenceSets, name, func(id string) (err error) {
		set, err = getObject(cmd, object.ReferenceSets, id)
		return err
	})
	if lookUpErr == nil {
		return stringField(set, "id"), nil
	}
	// With --account, no other account's set may be changed.
	if !isNotFoundOrForbidden(lookUpErr) || flagText(cmd, "account") != "" {
		return "", lookUpErr
	}
	// If this fails too, the first error says more.
	named, _ := listObjects(cmd, object.ReferenceSets, url.Values{"name": {name}}, warningSet{})
	switch len(named) {
	case 0:
		return "", lookUpErr
	case 1:
		set, _ = named[0].(map[string]any)
		return stringField(set, "id"), nil
	default:
		return "", fmt.Errorf("%d reference sets have the name %q; give an id, or --account", len(named), name)
	}
}

// printRelease prints one release of a set, and the warnings about it.
func printRelease(cmd *cobra.Command, set *releaseList, name string, asJSON bool) error {
	index, err := set.find(name)
	if err != nil {
		return err
	}
	for _, warning := range set.Warnings {
		if strings.HasPrefix(warning, fmt.Sprintf("releases[%d]", index)) {
			printWarnings(cmd, warning)
		}
	}
	release := set.Releases[index]
	if asJSON {
		return printJSON(cmd, map[string]any{"release": release})
	}
	rows := [][]string{{"release", release.Name}, {"revoked", strconv.FormatBool(release.Revoked)}}
	if !release.ExpiresAt.IsZero() {
		rows = append(rows, []string{"expires_at", formatValue(release.ExpiresAt)})
	}
	for _, claim := range slices.Sorted(maps.Keys(release.Claims)) {
		rows = append(rows, []string{claim, summariseValues(release.Claims[claim])})
	}
	return printTable(cmd, rows)
}

func summariseValues(values policyengine.Values) string {
	switch len(values) {
	case 0:
		return emptyCell
	case 1:
		return formatValue(values[0])
	default:
		return fmt.Sprintf("%s and %d more", formatValue(values[0]), len(values)-1)
	}
}
