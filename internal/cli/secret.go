package cli

import (
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func secretCommand() *cobra.Command {
	remove := &cobra.Command{Use: "delete ARN", Short: "Remove a resource's secret", Args: takes(1, 1), RunE: func(cmd *cobra.Command, args []string) error {
		return call(cmd, apiclient.Call{Method: http.MethodDelete, Path: secretPath(args[0])})
	}}
	return group("secret", "Keep a small secret in a resource", secretPutCommand(), secretGetCommand(), remove)
}

func secretPath(resource string) string { return "/secrets/" + url.PathEscape(resource) }

func secretPutCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "put ARN", Short: "Seal a secret into a registered resource, byte for byte from a file or stdin", Args: takes(1, 1)}
	file := cmd.Flags().StringP("file", "f", "-", "read it from this `file`")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var secret api.Secret
		if *file == "-" && isTerminal(cmd.InOrStdin()) {
			secret.Value, err = ask(cmd, "Secret", true)
		} else {
			secret.Base64, err = textfile.ReadBytes(*file, cmd.InOrStdin())
		}
		if err != nil {
			return err
		}
		return call(cmd, apiclient.Call{Method: http.MethodPut, Path: secretPath(args[0]), Body: secret})
	}
	return cmd
}

func secretGetCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "get ARN", Short: "Print a secret: as yourself, or with --role and --principal as a guest", Args: takes(1, 1)}
	guest := newGuestFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		get := ownSecret
		if cmd.Flags().NFlag() > 0 {
			get = guest.secret
		}
		secret, err := get(cmd, args[0])
		if err != nil {
			return err
		}
		return printBytes(cmd, secret)
	}
	return cmd
}

func (g *guestFlags) secret(cmd *cobra.Command, resource string) ([]byte, error) {
	client, err := g.client(cmd)
	if err != nil {
		return nil, err
	}
	secret, err := client.Secret(cmd.Context(), resource)
	return secret, fromServer(err)
}

func ownSecret(cmd *cobra.Command, resource string) ([]byte, error) {
	client, err := adminClient()
	if err != nil {
		return nil, err
	}
	var secret api.Secret
	c := apiclient.Call{Method: http.MethodGet, Path: secretPath(resource), Into: &secret}
	if client.signsIn {
		token, err := client.Mint(cmd.Context(), api.TokenRequest{Audience: api.IAM, Scopes: []string{iam.ActionGetSecret}, TTLSeconds: 60})
		if err != nil {
			return nil, fromServer(err)
		}
		c.Bearer = token.AccessToken
	}
	err = call(cmd, c)
	return secret.Base64, err
}
