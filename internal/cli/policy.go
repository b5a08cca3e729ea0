package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func policyCommand() *cobra.Command {
	return group("policy", "Check, try, test and replay policies", policyCheckCommand(), policyEvalCommand(), policyTestCommand(), policyReplayCommand())
}

// readPolicy returns a file of JSON, YAML or a bare expression as the API takes it.
func readPolicy(cmd *cobra.Command, path string) (json.RawMessage, error) {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	document, err := textfile.Policy(text, strings.ToLower(filepath.Ext(path)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return document, nil
}

// policyFlags say how to compile a policy that stands alone.
type policyFlags struct {
	kind     string
	account  string
	setFiles []string
	sets     []*policyengine.ReferenceSet
}

func newPolicyFlags(cmd *cobra.Command) *policyFlags {
	p := new(policyFlags)
	cmd.Flags().StringVar(&p.kind, "kind", "", "treat it as a trust, access, resource, guardrail or binding policy")
	cmd.Flags().StringVar(&p.account, "account", "", "the `id` of the account that owns the policy, or system")
	cmd.Flags().StringArrayVar(&p.setFiles, "set", nil, "a reference set for approved(), in a JSON or YAML `file` (may repeat)")
	return p
}

// readSets returns what finds a set by its id or name.
func (p *policyFlags) readSets(cmd *cobra.Command) (func(string) (string, error), error) {
	ids := map[string]string{}
	for _, path := range p.setFiles {
		document, err := readDocument(cmd, path)
		if err != nil {
			return nil, err
		}
		set, name, err := iam.ParseReferenceSet(document)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		p.sets, ids[set.ID()], ids[name] = append(p.sets, set), set.ID(), set.ID()
	}
	return func(name string) (string, error) {
		if ids[name] == "" {
			return "", fmt.Errorf("there is no reference set %.100q; give its file with --set", name)
		}
		return ids[name], nil
	}, nil
}

func (p *policyFlags) compile(cmd *cobra.Command, path string) (*policyengine.Policy, []string, error) {
	kind, known := iam.PolicyKinds[p.kind]
	if !known {
		return nil, nil, errors.New("--kind must be trust, access, resource, guardrail or binding")
	}
	document, err := readPolicy(cmd, path)
	if err != nil {
		return nil, nil, err
	}
	sets, err := p.readSets(cmd)
	if err != nil {
		return nil, nil, err
	}
	options := policyengine.Options{Kind: kind, Sets: sets}
	if p.kind != "binding" { // a binding names its principal, so its condition lets no account in
		options.Account = p.account
	}
	policy, err := policyengine.Compile(document, options)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	warnings := []string{}
	for _, warning := range policy.Warnings() {
		warnings = append(warnings, warning.Error())
	}
	return policy, warnings, nil
}

func policyCheckCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check FILE", Short: "Find the mistakes that saving a policy would", Args: takes(1, 1)}
	flags, asJSON := newPolicyFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		_, warnings, err := flags.compile(cmd, args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]any{"valid": true, "warnings": warnings})
		}
		printWarnings(cmd, warnings)
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "valid, with %d warning(s)\n", len(warnings))
		return err
	}
	return cmd
}

func policyEvalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "eval FILE --input FILE", Short: "Evaluate a policy on an input, and say why", Args: takes(1, 1),
		Long: "Evaluate one policy on {principal, env, resource, request, session}, in JSON or YAML. Risks and other policies play no part.",
	}
	flags, asJSON := newPolicyFlags(cmd), jsonFlag(cmd)
	inputPath := cmd.Flags().String("input", "", "the input's `file`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *inputPath == "" {
			return usageError(cmd, errors.New("--input is required"))
		}
		policy, warnings, err := flags.compile(cmd, args[0])
		if err != nil {
			return err
		}
		document, err := readDocument(cmd, *inputPath)
		if err != nil {
			return err
		}
		input, err := policyengine.ParseInput(document)
		if err != nil {
			return fmt.Errorf("%s: %w", *inputPath, err)
		}
		input.Sets = flags.sets
		input.Boundary = iam.BoundaryFor(flags.account, flags.kind, input)
		e, wayOut := policy.Explain(input), []string{}
		if !e.Allowed {
			wayOut = policyengine.WayOut(e.Statements)
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), map[string]any{
				"allowed": e.Allowed, "reason": e.Reason(), "pinned": e.Pinned, "statements": e.Statements, "way_out": wayOut, "warnings": warnings,
			})
		} else {
			printWarnings(cmd, warnings)
			page(cmd).Say("%s: %s", report.Verdict(e.Allowed), e.Reason())
			page(cmd).Statements(e.Statements)
			page(cmd).WayOut(wayOut)
		}
		if err == nil && !e.Allowed {
			return errSaidNo
		}
		return err
	}
	return cmd
}

// readDocument returns a file of JSON or YAML as JSON.
func readDocument(cmd *cobra.Command, path string) (json.RawMessage, error) {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	document, err := textfile.ToJSON(text)
	if err == nil {
		err = strictjson.Unmarshal(document, new(any))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return document, nil
}
