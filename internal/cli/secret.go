package cli

import (
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// secretTokenTTLSeconds is the life of the token that is minted to read one secret.
const secretTokenTTLSeconds = 60

func secretCommand() *cobra.Command {
	return commandGroup("secret", "Keep a small secret in a resource",
		secretPutCommand(), secretGetCommand(), secretDeleteCommand())
}

func secretPath(resource string) string {
	return "/secrets/" + url.PathEscape(resource)
}

type secretPutOptions struct {
	file string
}

func secretPutCommand() *cobra.Command {
	o := new(secretPutOptions)
	cmd := &cobra.Command{
		Use:   "put ARN",
		Short: "Seal a secret into a registered resource, byte for byte from a file or stdin",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	cmd.Flags().StringVarP(&o.file, "file", "f", "-", "read it from this `file`")
	return cmd
}

func (o *secretPutOptions) run(cmd *cobra.Command, args []string) error {
	var secret api.Secret
	var err error
	if o.file == "-" && isTerminal(cmd.InOrStdin()) {
		secret.Value, err = askSecret(cmd, "Secret")
	} else {
		secret.Base64, err = textfile.ReadBytes(o.file, cmd.InOrStdin())
	}
	if err != nil {
		return err
	}
	return callServer(cmd, apiclient.Call{Method: http.MethodPut, Path: secretPath(args[0]), Body: secret})
}

type secretGetOptions struct {
	guest guestFlags
}

func secretGetCommand() *cobra.Command {
	o := new(secretGetOptions)
	cmd := &cobra.Command{
		Use:   "get ARN",
		Short: "Print a secret: as yourself, or with --role and --principal as a guest",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	o.guest.define(cmd)
	return cmd
}

func (o *secretGetOptions) run(cmd *cobra.Command, args []string) error {
	getSecret := getSecretAsUser
	if anyFlagGiven(cmd) {
		getSecret = o.getSecretAsGuest
	}
	secret, err := getSecret(cmd, args[0])
	if err != nil {
		return err
	}
	return printBytes(cmd, secret)
}

func (o *secretGetOptions) getSecretAsGuest(cmd *cobra.Command, resource string) ([]byte, error) {
	client, err := o.guest.newClient(cmd)
	if err != nil {
		return nil, err
	}
	secret, err := client.Secret(cmd.Context(), resource)
	return secret, classifyServerError(err)
}

func getSecretAsUser(cmd *cobra.Command, resource string) ([]byte, error) {
	client, err := sharedClient()
	if err != nil {
		return nil, err
	}
	var secret api.Secret
	call := apiclient.Call{Method: http.MethodGet, Path: secretPath(resource), Into: &secret}
	// Reading a secret needs its own scope, which only the token from 'vouchsafe login' already has.
	if client.canMint {
		token, err := client.Mint(cmd.Context(), api.TokenRequest{
			Audience:   api.IAM,
			Scopes:     []string{object.ActionGetSecret},
			TTLSeconds: secretTokenTTLSeconds,
		})
		if err != nil {
			return nil, classifyServerError(err)
		}
		call.Bearer = token.AccessToken
	}
	if err := callServer(cmd, call); err != nil {
		return nil, err
	}
	return secret.Base64, nil
}

func secretDeleteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "delete ARN",
		Short: "Remove a resource's secret",
		Args:  exactArgs(1),
		RunE:  runSecretDelete,
	}
}

func runSecretDelete(cmd *cobra.Command, args []string) error {
	return deletePath(cmd, secretPath(args[0]))
}
