package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// sendManifest makes a call whose refusal is about some files.
func sendManifest(cmd *cobra.Command, files *manifest.Files, path string, body, into any) error {
	client, err := adminClient()
	if err != nil {
		return err
	}
	err = files.LocateError(client.Do(cmd.Context(), apiclient.Call{Method: http.MethodPost, Path: path, Body: body, Into: into}))
	switch api.CodeOf(err) {
	case api.BodyTooLarge:
		return fmt.Errorf("%w; nothing was changed: apply the files in parts, such as an account at a time", err)
	case api.NotFound: // the files name something that is not there
		return err
	default:
		return fromServer(err)
	}
}

func applyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "apply -f PATH", Short: "Make the objects as files declare them: all, or none", Args: takes(0, 0),
		Long: "Read YAML or JSON, from a file or a folder, with the lists accounts, principals, roles, resources, reference_sets and bindings.",
	}
	path, asJSON := cmd.Flags().StringP("file", "f", "", "the `path` of a file or a folder; - is stdin"), jsonFlag(cmd)
	var req iam.ApplyRequest
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "check, and show the diff, but change nothing")
	cmd.Flags().BoolVar(&req.Prune, "prune", false, "delete what the files leave out of a list that they have, in the accounts that they name")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *path == "" {
			return usageError(cmd, errors.New("-f is required"))
		}
		files, err := manifest.Read(*path, cmd.InOrStdin())
		if err != nil {
			return err
		}
		var plan iam.Plan
		req.Manifest = files.Manifest
		if err := sendManifest(cmd, files, "/apply", req, &plan); err != nil {
			return err
		}
		for i, warning := range plan.Warnings {
			plan.Warnings[i] = files.Locate(warning)
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), plan)
		}
		printWarnings(cmd, plan.Warnings)
		page(cmd).Changes(plan.Changes)
		return say(cmd, "%s", summary(plan, req.DryRun))
	}
	return cmd
}

func summary(plan iam.Plan, dryRun bool) string {
	counts := map[string]int{}
	for _, change := range plan.Changes {
		counts[change.Verb]++
	}
	switch {
	case len(plan.Changes) == 0:
		return fmt.Sprintf("no changes: %d unchanged", plan.Unchanged)
	case dryRun:
		return fmt.Sprintf("a dry run: it would create %d, update %d and delete %d, and leave %d unchanged", counts["create"], counts["update"], counts["delete"], plan.Unchanged)
	default:
		return fmt.Sprintf("%d created, %d updated, %d deleted, %d unchanged", counts["create"], counts["update"], counts["delete"], plan.Unchanged)
	}
}

// errIncompleteExport follows the output, so that a script does not take a part for the whole.
var errIncompleteExport = no(errors.New("the export is incomplete"))

func exportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "export", Short: "Print the objects that you may list, as apply reads them", Args: takes(0, 0),
		Long: "Print accounts, principals, roles, resources, reference sets and bindings. API keys, passwords, secrets and revocations are left out."}
	account, asJSON := cmd.Flags().String("account", "", "only those of the account with this `id`"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		lists, warned := map[string]any{}, warner{}
		for _, kind := range iam.ManifestKinds() {
			all, err := exported(cmd, objects{kind}, *account, warned)
			if err != nil {
				return err
			}
			for i, object := range all {
				encoded, _ := strictjson.Marshal(object) // it was decoded from JSON
				all[i] = iam.Exported(encoded)
			}
			lists[kind.ListName()] = all
		}
		text, err := manifest.Encode(lists, *asJSON)
		if err != nil {
			return err
		}
		if _, err := cmd.OutOrStdout().Write(text); err != nil {
			return err
		}
		if len(warned) > 0 {
			return errIncompleteExport
		}
		return nil
	}
	return cmd
}

func exported(cmd *cobra.Command, o objects, account string, warned warner) ([]any, error) {
	query, one := url.Values{"page_size": {"1000"}}, map[string]any{}
	if account != "" && o.Kind == iam.Accounts {
		err := call(cmd, apiclient.Call{Method: http.MethodGet, Path: o.path(account), Into: &one})
		return []any{one}, err
	} else if account != "" {
		query.Set("account_id", account)
	}
	all, err := o.fetchPages(cmd, query, warned)
	if err != nil || o.Kind != iam.Accounts {
		return all, err
	}
	// No list has the account that holds the system's guardrails.
	if err = call(cmd, apiclient.Call{Method: http.MethodGet, Path: o.path(sts.SystemAccount), Into: &one}); one["guardrails"] != nil {
		all = append(all, one)
	} else if api.CodeOf(err) == api.NotFound {
		err = nil
	}
	return all, err
}

func policyTestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "test PATH", Short: "Run the tests in some files against the objects in them", Args: takes(1, 1),
		Long: "Read files as apply does, and decide each case in their list \"tests\" as a server would. Exit status 1 means that a case failed.",
	}
	evidence, asJSON := newEvidenceFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		files, err := manifest.Read(args[0], cmd.InOrStdin())
		if err != nil {
			return err
		} else if files.Cases == nil {
			return fmt.Errorf("%s has no list \"tests\", so there is nothing to run", args[0])
		}
		outcomes, warnings, err := files.Test(cmd.Context(), time.Now(), func(path string) (*env.Env, error) {
			result, err := evidence.verify(cmd, path)
			if err != nil {
				return nil, err
			}
			return result.Env, nil
		})
		if err != nil {
			return err
		}
		failed, out := 0, page(cmd)
		if *asJSON {
			out.Writer, err = new(strings.Builder), printJSON(cmd.OutOrStdout(), map[string]any{"tests": outcomes, "warnings": warnings})
		}
		printWarnings(cmd, warnings)
		for _, o := range outcomes {
			if o.Passed {
				out.Say("ok    %s", o.Name)
				continue
			}
			failed++
			out.Say("FAIL  %s: expected %s, and it is %s %s", o.Name, strings.TrimSpace(o.Expected), report.Verdict(o.Explanation.Allowed), o.Explanation.Code)
			out.In().Explanation(o.Explanation)
		}
		if out.Say("%d passed, %d failed", len(outcomes)-failed, failed); failed > 0 {
			return errSaidNo
		}
		return err
	}
	return cmd
}
