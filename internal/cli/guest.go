package cli

import (
	"errors"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/guestagent"
)

func guestCommand() *cobra.Command {
	return commandGroup("guest", "Act as a guest", guestAssumeRoleCommand(), guestGetCommand(), guestAgentCommand())
}

type guestAssumeRoleOptions struct {
	guest guestFlags
}

func guestAssumeRoleCommand() *cobra.Command {
	o := new(guestAssumeRoleOptions)
	cmd := &cobra.Command{
		Use:   "assume-role --role ID --principal ID",
		Short: "Attest, assume a role, and print its token",
		Args:  noArgs,
		RunE:  o.run,
	}
	o.guest.define(cmd)
	return cmd
}

func (o *guestAssumeRoleOptions) run(cmd *cobra.Command, _ []string) error {
	client, err := o.guest.newClient(cmd)
	if err != nil {
		return err
	}
	token, err := client.Token(cmd.Context())
	if err != nil {
		return classifyServerError(err)
	}
	return printLinef(cmd, "%s", token)
}

func addBrokerFlag(cmd *cobra.Command, brokerURL *string) {
	cmd.Flags().StringVar(brokerURL, "kbs", os.Getenv("VOUCHSAFE_KBS_URL"),
		"the key broker's `URL` (default: VOUCHSAFE_KBS_URL)")
}

type guestGetOptions struct {
	guest     guestFlags
	brokerURL string
}

func guestGetCommand() *cobra.Command {
	o := new(guestGetOptions)
	cmd := &cobra.Command{
		Use:   "get kbs:///REPO/TYPE/TAG --kbs URL --role ID --principal ID",
		Short: "Attest, and print a decrypted resource",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	o.guest.define(cmd)
	addBrokerFlag(cmd, &o.brokerURL)
	return cmd
}

func (o *guestGetOptions) run(cmd *cobra.Command, args []string) error {
	if o.brokerURL == "" {
		return usageError(cmd, errors.New(
			"--kbs or VOUCHSAFE_KBS_URL is required; as in guest-components, a host in the URI is ignored"))
	}
	client, err := o.guest.newClient(cmd)
	if err != nil {
		return err
	}
	resource, err := client.Resource(cmd.Context(), o.brokerURL, brokerResourcePath(args[0]))
	if err != nil {
		return classifyServerError(err)
	}
	return printBytes(cmd, resource)
}

// brokerResourcePath returns the path in kbs://host/path. Anything else is taken to be a path already.
func brokerResourcePath(uri string) string {
	hostAndPath, isURI := strings.CutPrefix(uri, "kbs://")
	if !isURI {
		return uri
	}
	_, path, _ := strings.Cut(hostAndPath, "/")
	return path
}

type guestAgentOptions struct {
	guest     guestFlags
	brokerURL string
	tokenFile string
	socket    string
}

func guestAgentCommand() *cobra.Command {
	o := new(guestAgentOptions)
	cmd := &cobra.Command{
		Use:   "agent --role ID --principal ID",
		Short: "Keep a fresh token in a file and on a Unix socket",
		Args:  noArgs,
		RunE:  o.run,
	}
	o.guest.define(cmd)
	addBrokerFlag(cmd, &o.brokerURL)
	cmd.Flags().StringVar(&o.tokenFile, "token-file", "", "keep the token in this `file`")
	cmd.Flags().StringVar(&o.socket, "socket", "", "serve tokens and resources on this Unix `socket`")
	return cmd
}

func (o *guestAgentOptions) run(cmd *cobra.Command, _ []string) error {
	if o.tokenFile == "" && o.socket == "" {
		return usageError(cmd, errors.New("give --token-file, --socket or both"))
	}
	client, err := o.guest.newClient(cmd)
	if err != nil {
		return err
	}
	agent := &guestagent.Agent{
		Client:    client,
		TokenFile: o.tokenFile,
		Socket:    o.socket,
		BrokerURL: o.brokerURL,
		Log:       newLogger(cmd),
		After:     time.After,
	}
	return asFailure(agent.Run(cmd.Context()))
}
