package cli

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

type accessOptions struct {
	action string
	asJSON bool
}

func accessCommand() *cobra.Command {
	o := new(accessOptions)
	cmd := &cobra.Command{
		Use:   "access ARN",
		Short: "List who could reach a resource, and on what terms",
		Long: "List each role and binding that could reach a resource. " +
			"Conditions are shown, not evaluated, so it may list too many, and never too few.",
		Args: exactArgs(1),
		RunE: o.run,
	}
	cmd.Flags().StringVar(&o.action, "action", "*", "only for this `action`")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *accessOptions) run(cmd *cobra.Command, args []string) error {
	answer, err := getJSON[access.Access](cmd, "/reach/"+url.PathEscape(args[0]), url.Values{"action": {o.action}})
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, &answer)
	}
	printAccess(newPage(cmd), &answer)
	printWarnings(cmd, answer.Warnings...)
	return nil
}

func printAccess(page report.Page, answer *access.Access) {
	note := ""
	if !answer.Registered {
		note = ", which is not registered"
	}
	page.Linef("%d way(s) to %s%s", len(answer.Ways), answer.Resource, note)
	printTerms(page, "its own policy", answer.Policy)
	printTerms(page, "guardrail", answer.Guardrails)

	details := page.Indented()
	for _, way := range answer.Ways {
		page.Linef("%s", describeWay(way))
		printTerms(details, "binding", way.When)
		printTerms(details, "trust", way.Trust)
		printTerms(details, "access", way.Access)
		risks := strings.Trim(fmt.Sprint(way.AcceptRisks), "[]")
		details.Linef("accepts the risks: %s", cmp.Or(risks, "none"))
	}
	for _, way := range answer.Granters {
		page.Linef("could grant itself access: %s", describeWay(way))
		details.Linef("through %s", strings.Join(way.Through, ", "))
	}
	for _, where := range answer.Unlisted {
		page.Linef("not listed: %s", report.Unlisted(where))
	}
}

func describeWay(w access.Way) string {
	if w.Binding == "" {
		return fmt.Sprintf("role %q of %s, by assuming it", w.Role, cmp.Or(w.RoleAccount, "the system"))
	}
	description := fmt.Sprintf("principal %q, by binding %q of role %q in %s", w.Principal, w.Binding, w.Role, w.Scope)
	if !w.ExpiresAt.IsZero() {
		description += ", until " + formatValue(w.ExpiresAt)
	}
	return description
}

func printTerms(page report.Page, label string, all []policyengine.Terms) {
	for _, terms := range all {
		page.Linef("%s: %s", label, terms)
	}
}
