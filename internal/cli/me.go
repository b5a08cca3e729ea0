package cli

import (
	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
)

func meCommand() *cobra.Command {
	return commandGroup("me", "See and change your own sign-in",
		&cobra.Command{
			Use:   "show",
			Short: "Say who you are",
			Args:  noArgs,
			RunE:  runMeShow,
		},
		&cobra.Command{
			Use:   "password",
			Short: "Change your password, which ends your other tokens",
			Args:  noArgs,
			RunE:  runMePassword,
		},
		&cobra.Command{
			Use:   "enrol-totp",
			Short: "Add an authenticator app as a second factor",
			Args:  noArgs,
			RunE:  runMeEnrolTOTP,
		},
		&cobra.Command{
			Use:   "remove-totp",
			Short: "Remove your second factor",
			Args:  noArgs,
			RunE:  runMeRemoveTOTP,
		},
	)
}

func runMeShow(cmd *cobra.Command, _ []string) error {
	profile, err := getJSON[signin.Profile](cmd, "/auth/me", nil)
	if err != nil {
		return err
	}
	return printJSON(cmd, profile)
}

func runMePassword(cmd *cobra.Command, _ []string) error {
	proof, err := askProof(cmd)
	if err != nil {
		return err
	}
	newPassword, err := askNewPassword(cmd)
	if err != nil {
		return err
	}
	change := signin.PasswordChange{Password: proof.Password, TOTP: proof.TOTP, NewPassword: newPassword}
	if err := postJSON(cmd, "/auth/password", change, nil); err != nil {
		return err
	}
	return printLinef(cmd, "done")
}

func runMeEnrolTOTP(cmd *cobra.Command, _ []string) error {
	proof, err := askProof(cmd)
	if err != nil {
		return err
	}
	var enrolment signin.Enrolment
	if err := postJSON(cmd, "/auth/totp", proof, &enrolment); err != nil {
		return err
	}
	newPage(cmd).Linef("give your app this key: %s", enrolment.Secret)
	code, err := askLine(cmd, "Its code")
	if err != nil {
		return err
	}
	if err := postJSON(cmd, "/auth/totp/confirm", signin.Proof{TOTP: code}, nil); err != nil {
		return err
	}
	return printLinef(cmd, "done")
}

func runMeRemoveTOTP(cmd *cobra.Command, _ []string) error {
	proof, err := askProof(cmd)
	if err != nil {
		return err
	}
	if err := postJSON(cmd, "/auth/totp/remove", proof, nil); err != nil {
		return err
	}
	return printLinef(cmd, "done")
}
