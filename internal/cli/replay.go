package cli

import (
	"encoding/json"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A draftTarget is a flag that says which field of an object a draft of one policy would replace.
type draftTarget struct {
	flag  string
	kind  *object.Kind
	field string
	usage string
}

var draftTargets = []draftTarget{
	{
		flag:  "trust",
		kind:  object.Roles,
		field: "trust_policy",
		usage: "PATH is a trust policy for the role with this `id`",
	},
	{
		flag:  "access",
		kind:  object.Roles,
		field: "access_policy",
		usage: "PATH is an access policy for the role with this `id`",
	},
	{
		flag:  "resource",
		kind:  object.Resources,
		field: "policy",
		usage: "PATH is a policy for the resource with this `ARN`",
	},
	{
		flag:  "guardrails",
		kind:  object.Accounts,
		field: "guardrails",
		usage: "PATH has guardrails for the account with this `id`",
	},
}

type policyReplayOptions struct {
	since      string
	prune      bool
	failOnFlip bool
	asJSON     bool
}

func policyReplayCommand() *cobra.Command {
	o := new(policyReplayOptions)
	cmd := &cobra.Command{
		Use:   "replay PATH",
		Short: "Say which recorded decisions a draft would flip, before it is saved",
		Long: "PATH is a manifest, or a folder of them, as apply reads; " +
			"or, with one of the flags that say so, a single policy. This needs a server.",
		Args: exactArgs(1),
		RunE: o.run,
	}
	flags := cmd.Flags()
	for _, target := range draftTargets {
		flags.String(target.flag, "", target.usage)
	}
	cmd.MarkFlagsMutuallyExclusive("trust", "access", "resource", "guardrails")
	flags.StringVar(&o.since, "since", "24h", "go back to this `time`, or this long")
	flags.BoolVar(&o.prune, "prune", false, "as if applied with --prune")
	flags.BoolVar(&o.failOnFlip, "fail-on-flip", false, "exit with status 1 if anything would flip, or might")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *policyReplayOptions) run(cmd *cobra.Command, args []string) error {
	draft, err := readDraft(cmd, args[0])
	if err != nil {
		return err
	}
	replay, err := o.replayAllPages(cmd, draft)
	if err != nil {
		return err
	}

	if o.asJSON {
		err = printJSON(cmd, replay)
	} else {
		printWarnings(cmd, replay.Warnings...)
		newPage(cmd).Replay(replay)
	}
	mayFlip := replay.LockedOut > 0 || replay.LetIn > 0 || replay.NotReplayed > 0
	if o.failOnFlip && mayFlip {
		return errFailureReported
	}
	return err
}

func (o *policyReplayOptions) replayAllPages(cmd *cobra.Command, draft *manifest.Files) (*auditquery.Replay, error) {
	defer clearProgress(cmd)
	request := auditquery.ReplayRequest{Manifest: draft.Manifest, Since: o.since, Prune: o.prune}
	total := new(auditquery.Replay)
	for {
		page := new(auditquery.Replay)
		if err := postManifest(cmd, draft, "/replay", request, page); err != nil {
			return nil, err
		}
		draft.LocateAll(page.Warnings)
		total.Add(page)
		if page.NextToken == "" {
			return total, nil
		}
		request.PageToken = page.NextToken
		// A duration such as 24h would mean a later time with each page.
		request.Since = page.Since.Format(time.RFC3339Nano)
		showProgress(cmd, "replayed %d decisions, back to %s", total.Replayed, formatValue(total.Reached))
	}
}

// readDraft reads a manifest or, if a flag names its target, a single policy.
func readDraft(cmd *cobra.Command, path string) (*manifest.Files, error) {
	for _, target := range draftTargets {
		if name := flagText(cmd, target.flag); name != "" {
			return target.manifestWithPolicy(cmd, name, path)
		}
	}
	return manifest.Read(path, cmd.InOrStdin())
}

// manifestWithPolicy returns the named object as the server has it, but with the policy in a file.
func (t draftTarget) manifestWithPolicy(cmd *cobra.Command, name, path string) (*manifest.Files, error) {
	policy, err := readPolicy(cmd, path)
	if err != nil {
		return nil, err
	}
	var obj map[string]json.RawMessage
	err = lookUp(cmd, t.kind, name, func(id string) (err error) {
		obj, err = getJSON[map[string]json.RawMessage](cmd, objectPath(t.kind, id), nil)
		return err
	})
	if err != nil {
		return nil, err
	}
	obj[t.field] = policy
	encoded, err := strictjson.Marshal(obj)
	if err != nil {
		return nil, err
	}
	return manifest.Of(t.kind, encoded, path), nil
}
