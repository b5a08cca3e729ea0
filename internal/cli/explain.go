package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
)

type explainOptions struct {
	asJSON bool
}

func explainCommand() *cobra.Command {
	o := new(explainOptions)
	cmd := &cobra.Command{
		Use:   "explain ID",
		Short: "Say why a decision went as it did, clause by clause",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *explainOptions) run(cmd *cobra.Command, args []string) error {
	decision, err := getDecision(cmd, args[0])
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, decision)
	}
	printDecision(newPage(cmd), decision)
	return nil
}

func decisionPath(id string) string {
	return "/decisions/" + url.PathEscape(strings.TrimSpace(id))
}

func getDecision(cmd *cobra.Command, id string) (*auditquery.Decision, error) {
	decision, err := getJSON[auditquery.Decision](cmd, decisionPath(id), nil)
	if err != nil {
		return nil, err
	}
	if decision.Explanation == nil || len(decision.Explanation.Steps) == 0 {
		return nil, errors.New("the server's answer has no explanation")
	}
	return &decision, nil
}

func printDecision(page report.Page, d *auditquery.Decision) {
	verdict := strings.TrimSpace(report.Verdict(d.Allowed) + " " + string(d.Code))
	action := cmp.Or(d.Action, d.Kind)
	page.Linef("%s: %s on %s, at %s", verdict, action, formatValue(d.Resource), d.Time.Format(time.RFC3339))

	principal := cmp.Or(d.Principal, d.Caller)
	workload := report.Workload(audit.WorkloadOf(d.Claims()))
	page.Linef("principal %s, role %s, %s", formatValue(principal), formatValue(d.Role), workload)

	page.Linef("")
	page.Explanation(d.Explanation)
	if set := d.Explanation.MissingReleaseOf(); set != "" {
		page.Indented().Linef("vouchsafe reference-set add-release %s --from-decision %s", set, d.ID)
	}
}

type denialsOptions struct {
	since  string
	asJSON bool
}

func denialsCommand() *cobra.Command {
	o := new(denialsOptions)
	cmd := &cobra.Command{
		Use:   "denials",
		Short: "Group recent refusals by their cause",
		Args:  noArgs,
		RunE:  o.run,
	}
	cmd.Flags().StringVar(&o.since, "since", "24h", "from the start of the hour of this `time`, or this long ago")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *denialsOptions) run(cmd *cobra.Command, _ []string) error {
	denials, err := getJSON[auditquery.Denials](cmd, "/denials", url.Values{"since": {o.since}})
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, &denials)
	}
	printWarnings(cmd, denials.Warnings...)
	if len(denials.Causes) == 0 {
		return printLinef(cmd, "no denials since %s", formatValue(denials.Since))
	}
	rows := [][]string{{"COUNT", "CODE", "ROLES", "LAST", "EXAMPLE", "CAUSE"}}
	for _, c := range denials.Causes {
		rows = append(rows, []string{
			fmt.Sprint(c.Count),
			string(c.Code),
			formatValue(strings.Join(c.Roles, ",")),
			formatValue(c.Last),
			c.Sample,
			strings.TrimSpace(c.Cause + " " + c.Value),
		})
	}
	return printTable(cmd, rows)
}
