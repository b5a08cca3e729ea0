package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func policyCommand() *cobra.Command {
	return commandGroup("policy", "Check, try, test and replay policies",
		policyCheckCommand(), policyEvalCommand(), policyTestCommand(), policyReplayCommand())
}

type policyCheckOptions struct {
	policy policyFlags
	asJSON bool
}

func policyCheckCommand() *cobra.Command {
	o := new(policyCheckOptions)
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Find the mistakes that saving a policy would",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	o.policy.define(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *policyCheckOptions) run(cmd *cobra.Command, args []string) error {
	policy, _, err := o.policy.compile(cmd, args[0])
	if err != nil {
		return err
	}
	warnings := policyWarnings(policy)
	if o.asJSON {
		return printJSON(cmd, map[string]any{"valid": true, "warnings": warnings})
	}
	printWarnings(cmd, warnings...)
	return printLinef(cmd, "valid, with %d warning(s)", len(warnings))
}

type policyEvalOptions struct {
	policy    policyFlags
	inputFile string
	asJSON    bool
}

func policyEvalCommand() *cobra.Command {
	o := new(policyEvalOptions)
	cmd := &cobra.Command{
		Use:   "eval FILE --input FILE",
		Short: "Evaluate a policy on an input, and say why",
		Long: "Evaluate one policy on {principal, env, resource, request, session}, in JSON or YAML. " +
			"Risks and other policies play no part.",
		Args: exactArgs(1),
		RunE: o.run,
	}
	o.policy.define(cmd)
	cmd.Flags().StringVar(&o.inputFile, "input", "", "the input's `file`")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *policyEvalOptions) run(cmd *cobra.Command, args []string) error {
	if o.inputFile == "" {
		return usageError(cmd, errors.New("--input is required"))
	}
	policy, sets, err := o.policy.compile(cmd, args[0])
	if err != nil {
		return err
	}
	document, err := readDocument(cmd, o.inputFile)
	if err != nil {
		return err
	}
	input, err := policyengine.ParseInput(document)
	if err != nil {
		return fmt.Errorf("%s: %w", o.inputFile, err)
	}
	input.Sets = sets
	input.Boundary = iam.BoundaryFor(o.policy.account, o.policy.kind, input)
	result := policy.Explain(input)

	if err := o.printResult(cmd, result, policyWarnings(policy)); err != nil {
		return err
	}
	if !result.Allowed {
		return errFailureReported
	}
	return nil
}

func (o *policyEvalOptions) printResult(cmd *cobra.Command, result *policyengine.Explanation, warnings []string) error {
	fixes := []string{}
	if !result.Allowed {
		fixes = policyengine.WayOut(result.Statements)
	}
	if o.asJSON {
		return printJSON(cmd, map[string]any{
			"allowed":    result.Allowed,
			"reason":     result.Reason(),
			"pinned":     result.Pinned,
			"statements": result.Statements,
			"way_out":    fixes,
			"warnings":   warnings,
		})
	}
	printWarnings(cmd, warnings...)
	page := newPage(cmd)
	page.Linef("%s: %s", report.Verdict(result.Allowed), result.Reason())
	page.Statements(result.Statements)
	page.Fixes(fixes)
	return nil
}

func policyWarnings(policy *policyengine.Policy) []string {
	warnings := []string{}
	for _, warning := range policy.Warnings() {
		warnings = append(warnings, warning.Error())
	}
	return warnings
}

// policyFlags say how to compile a policy without a server.
type policyFlags struct {
	kind     string
	account  string
	setFiles []string
}

func (p *policyFlags) define(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&p.kind, "kind", "", "treat it as a trust, access, resource, guardrail or binding policy")
	flags.StringVar(&p.account, "account", "", "the `id` of the account that owns the policy, or system")
	flags.StringArrayVar(&p.setFiles, "set", nil,
		"a reference set for approved(), in a JSON or YAML `file` (may repeat)")
}

// compile returns the policy in a file, and the reference sets with which to evaluate it.
func (p *policyFlags) compile(
	cmd *cobra.Command, path string,
) (*policyengine.Policy, []*policyengine.ReferenceSet, error) {
	kind, isKnown := iam.PolicyKinds[p.kind]
	if !isKnown {
		return nil, nil, errors.New("--kind must be trust, access, resource, guardrail or binding")
	}
	document, err := readPolicy(cmd, path)
	if err != nil {
		return nil, nil, err
	}
	sets, err := readReferenceSets(cmd, p.setFiles)
	if err != nil {
		return nil, nil, err
	}
	options := policyengine.Options{Kind: kind, Sets: sets.findID}
	// A binding names its principal, so its condition cannot let another account in.
	if p.kind != "binding" {
		options.Account = p.account
	}
	policy, err := policyengine.Compile(document, options)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	return policy, sets.all, nil
}

// referenceSets are the sets that --set gives.
type referenceSets struct {
	all []*policyengine.ReferenceSet
	// ids has the id of each, by both its id and its name.
	ids map[string]string
}

func readReferenceSets(cmd *cobra.Command, paths []string) (*referenceSets, error) {
	sets := &referenceSets{ids: map[string]string{}}
	for _, path := range paths {
		document, err := readDocument(cmd, path)
		if err != nil {
			return nil, err
		}
		set, name, err := object.ParseReferenceSet(document)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		sets.all = append(sets.all, set)
		sets.ids[set.ID()] = set.ID()
		sets.ids[name] = set.ID()
	}
	return sets, nil
}

func (s *referenceSets) findID(idOrName string) (string, error) {
	id := s.ids[idOrName]
	if id == "" {
		return "", fmt.Errorf("there is no reference set %.100q; give its file with --set", idOrName)
	}
	return id, nil
}
