package cli

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type tokenOptions struct {
	audience string
	scopes   []string
	ttl      time.Duration
	asJSON   bool
}

func tokenCommand() *cobra.Command {
	o := new(tokenOptions)
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Exchange VOUCHSAFE_API_KEY for a short token, and print it",
		Args:  noArgs,
		RunE:  o.run,
	}
	cmd.Flags().StringVar(&o.audience, "aud", api.IAM, "the token's audience")
	cmd.Flags().StringSliceVar(&o.scopes, "scope", []string{api.IAM}, "the actions that the token is for")
	cmd.Flags().DurationVar(&o.ttl, "ttl", 0, "the token's life, such as 10m (default: the server's)")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *tokenOptions) run(cmd *cobra.Command, _ []string) error {
	client, err := sharedClient()
	if err != nil {
		return err
	}
	if !client.canMint {
		if anyFlagGiven(cmd) {
			return errors.New(
				"after 'vouchsafe login' there is one token, and it takes no flags; for others, use an API key")
		}
		return printLinef(cmd, "%s", client.token)
	}
	// Less than a second would round down to zero, which asks for the server's default.
	if o.ttl != 0 && o.ttl < time.Second {
		return errors.New("--ttl must be a second or more")
	}
	request := api.TokenRequest{Audience: o.audience, Scopes: o.scopes, TTLSeconds: uint64(o.ttl / time.Second)}
	answer, err := client.Mint(cmd.Context(), request)
	if err != nil {
		return classifyServerError(err)
	}
	if o.asJSON {
		return printJSON(cmd, answer)
	}
	return printLinef(cmd, "%s", answer.AccessToken)
}
