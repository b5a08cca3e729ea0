package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// get reads a route's answer.
func get[T any](cmd *cobra.Command, path string, query url.Values) (*T, error) {
	answer := new(T)
	return answer, call(cmd, apiclient.Call{Method: http.MethodGet, Path: strings.TrimSuffix(path+"?"+query.Encode(), "?"), Into: answer})
}

func getDecision(cmd *cobra.Command, id string) (*auditquery.Decision, error) {
	d, err := get[auditquery.Decision](cmd, "/decisions/"+url.PathEscape(strings.TrimSpace(id)), nil)
	if err == nil && (d.Explanation == nil || len(d.Explanation.Steps) == 0) {
		err = errors.New("the server's answer has no explanation")
	}
	return d, err
}

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "explain ID", Short: "Say why a decision went as it did, clause by clause", Args: takes(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		d, err := getDecision(cmd, args[0])
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), d)
		}
		out := page(cmd)
		out.Say("%s: %s on %s, at %s", strings.TrimSpace(report.Verdict(d.Allowed)+" "+string(d.Code)), cmp.Or(d.Action, d.Kind), cell(d.Resource), d.Time.Format(time.RFC3339))
		out.Say("principal %s, role %s, %s", cell(cmp.Or(d.Principal, d.Caller)), cell(d.Role), report.Workload(audit.WorkloadOf(d.Claims())))
		out.Say("")
		out.Explanation(d.Explanation)
		if set := d.Explanation.MissingReleaseOf(); set != "" {
			out.In().Say("vouchsafe reference-set add-release %s --from-decision %s", set, d.ID)
		}
		return nil
	}
	return cmd
}

func denialsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "denials", Short: "Group recent refusals by their cause", Args: takes(0, 0)}
	since, asJSON := cmd.Flags().String("since", "24h", "from the start of the hour of this `time`, or this long ago"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		d, err := get[auditquery.Denials](cmd, "/denials", url.Values{"since": {*since}})
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), d)
		}
		if printWarnings(cmd, d.Warnings); len(d.Causes) == 0 {
			return say(cmd, "no denials since %s", cell(d.Since))
		}
		rows := [][]string{{"COUNT", "CODE", "ROLES", "LAST", "EXAMPLE", "CAUSE"}}
		for _, c := range d.Causes {
			rows = append(rows, []string{fmt.Sprint(c.Count), string(c.Code), cell(strings.Join(c.Roles, ",")), cell(c.Last), c.Sample, strings.TrimSpace(c.Cause + " " + c.Value)})
		}
		return printTable(cmd.OutOrStdout(), rows)
	}
	return cmd
}

func accessCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "access ARN", Short: "List who could reach a resource, and on what terms", Args: takes(1, 1),
		Long: "List each role and binding that could reach a resource. Conditions are shown, not evaluated, so it may list too many, and never too few."}
	action, asJSON := cmd.Flags().String("action", "*", "only for this `action`"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a, err := get[iam.Access](cmd, "/reach/"+url.PathEscape(args[0]), url.Values{"action": {*action}})
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), a)
		}
		out := page(cmd)
		out.Say("%d way(s) to %s%s", len(a.Ways), a.Resource, map[bool]string{false: ", which is not registered"}[a.Registered])
		printTerms(out, "its own policy", a.Policy)
		printTerms(out, "guardrail", a.Guardrails)
		for _, way := range a.Ways {
			out.Say("%s", wayName(way))
			printTerms(out.In(), "binding", way.When)
			printTerms(out.In(), "trust", way.Trust)
			printTerms(out.In(), "access", way.Access)
			out.In().Say("accepts the risks: %s", cmp.Or(strings.Trim(fmt.Sprint(way.AcceptRisks), "[]"), "none"))
		}
		for _, way := range a.Granters {
			out.Say("could grant itself access: %s", wayName(way))
			out.In().Say("through %s", strings.Join(way.Through, ", "))
		}
		for _, where := range a.Unlisted {
			out.Say("not listed: %s", report.Unlisted(where))
		}
		printWarnings(cmd, a.Warnings)
		return nil
	}
	return cmd
}

func wayName(w iam.Way) string {
	if w.Binding == "" {
		return fmt.Sprintf("role %q of %s, by assuming it", w.Role, cmp.Or(w.RoleAccount, "the system"))
	}
	return fmt.Sprintf("principal %q, by binding %q of role %q in %s%s", w.Principal, w.Binding, w.Role, w.Scope, strings.TrimSuffix(", until "+cell(w.ExpiresAt), ", until -"))
}

func printTerms(out report.Page, of string, all []policyengine.Terms) {
	for _, terms := range all {
		out.Say("%s: %s", of, terms)
	}
}
