package cli

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// draftPlaces are where a file that holds one policy can go.
var draftPlaces = []struct {
	flag, usage, field string
	kind               *iam.Kind
}{
	{"trust", "PATH is a trust policy for the role with this `id`", "trust_policy", iam.Roles},
	{"access", "PATH is an access policy for the role with this `id`", "access_policy", iam.Roles},
	{"resource", "PATH is a policy for the resource with this `ARN`", "policy", iam.Resources},
	{"guardrails", "PATH has guardrails for the account with this `id`", "guardrails", iam.Accounts},
}

func policyReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "replay PATH", Short: "Say which recorded decisions a draft would flip, before it is saved", Args: takes(1, 1),
		Long: "PATH is a manifest, or a folder of them, as apply reads; or, with one of the flags that say so, a single policy. This needs a server.",
	}
	var req auditquery.ReplayRequest
	for _, place := range draftPlaces {
		cmd.Flags().String(place.flag, "", place.usage)
	}
	cmd.MarkFlagsMutuallyExclusive("trust", "access", "resource", "guardrails")
	cmd.Flags().StringVar(&req.Since, "since", "24h", "go back to this `time`, or this long")
	cmd.Flags().BoolVar(&req.Prune, "prune", false, "as if applied with --prune")
	strict, asJSON := cmd.Flags().Bool("fail-on-flip", false, "exit with status 1 if anything would flip, or might"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		files, err := readDraft(cmd, args[0])
		if err != nil {
			return err
		}
		req.Manifest = files.Manifest
		replay, err := runReplay(cmd, files, req)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), replay)
		} else {
			printWarnings(cmd, replay.Warnings)
			page(cmd).Replay(replay)
		}
		if *strict && replay.LockedOut+replay.LetIn+replay.NotReplayed > 0 {
			return errors.Join(err, errSaidNo)
		}
		return err
	}
	return cmd
}

func runReplay(cmd *cobra.Command, files *manifest.Files, req auditquery.ReplayRequest) (*auditquery.Replay, error) {
	whole := new(auditquery.Replay)
	defer progress(cmd, "")
	for {
		next := new(auditquery.Replay)
		if err := sendManifest(cmd, files, "/replay", req, next); err != nil {
			return nil, err
		}
		for i, warning := range next.Warnings {
			next.Warnings[i] = files.Locate(warning)
		}
		if whole.Add(next); next.NextToken == "" {
			return whole, nil
		}
		req.PageToken, req.Since = next.NextToken, next.Since.Format(time.RFC3339Nano)
		progress(cmd, "replayed %d decisions, back to %s", whole.Replayed, cell(whole.Reached))
	}
}

func readDraft(cmd *cobra.Command, path string) (*manifest.Files, error) {
	for _, place := range draftPlaces {
		id := cmd.Flag(place.flag).Value.String()
		if id == "" {
			continue
		}
		policy, err := readPolicy(cmd, path)
		if err != nil {
			return nil, err
		}
		var object *map[string]json.RawMessage
		err = lookUp(cmd, place.kind, id, func(id string) error {
			object, err = get[map[string]json.RawMessage](cmd, objects{place.kind}.path(id), nil)
			return err
		})
		if err != nil {
			return nil, err
		}
		(*object)[place.field] = policy
		encoded, err := strictjson.Marshal(object)
		return manifest.Of(place.kind, encoded, path), err
	}
	return manifest.Read(path, cmd.InOrStdin())
}
