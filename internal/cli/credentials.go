package cli

import (
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
)

// This file has the commands with which an administrator replaces a principal's credentials.

type setPasswordOptions struct {
	removeTOTP bool
}

func setPasswordCommand() *cobra.Command {
	o := new(setPasswordOptions)
	cmd := &cobra.Command{
		Use:   "set-password ID",
		Short: "Set a person's password, from a prompt or stdin; it ends their tokens and any lock-out",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	cmd.Flags().BoolVar(&o.removeTOTP, "remove-totp", false,
		"also remove their second factor; the password may then be left empty")
	addLookupFlag(cmd)
	return cmd
}

func (o *setPasswordOptions) run(cmd *cobra.Command, args []string) error {
	password, err := askNewPassword(cmd)
	if err != nil {
		return err
	}
	reset := signin.Reset{Password: password, RemoveTOTP: o.removeTOTP}
	err = lookUpToChange(cmd, object.Principals, args[0], func(id string) error {
		path := objectPath(object.Principals, id) + "/password"
		return callServer(cmd, apiclient.Call{Method: http.MethodPut, Path: path, Body: reset})
	})
	if err != nil {
		return err
	}
	return printLinef(cmd, "done")
}

type rotateAPIKeyOptions struct {
	overlap time.Duration
	asJSON  bool
}

func rotateAPIKeyCommand() *cobra.Command {
	o := new(rotateAPIKeyOptions)
	cmd := &cobra.Command{Use: "rotate ID", Short: "Give a key a new secret", Args: exactArgs(1), RunE: o.run}
	cmd.Flags().DurationVar(&o.overlap, "overlap", time.Hour, "how long the old secret goes on working")
	addLookupFlag(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *rotateAPIKeyOptions) run(cmd *cobra.Command, args []string) error {
	seconds := uint32(max(o.overlap.Seconds(), 0))
	rotation := iam.Rotation{OverlapSeconds: &seconds}
	return lookUpToChange(cmd, object.APIKeys, args[0], func(id string) error {
		return postObject(cmd, object.APIKeys, objectPath(object.APIKeys, id)+"/rotate", rotation, o.asJSON)
	})
}
