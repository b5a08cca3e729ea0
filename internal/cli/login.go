package cli

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var stdin = sync.OnceValue(func() *bufio.Reader { return bufio.NewReader(os.Stdin) })

// ask reads one line: from a terminal with a prompt, and without an echo if it is secret.
func ask(cmd *cobra.Command, prompt string, secret bool) (string, error) {
	if isTerminal(os.Stdin) {
		fmt.Fprint(cmd.ErrOrStderr(), prompt+": ")
		if secret {
			defer fmt.Fprintln(cmd.ErrOrStderr())
			text, err := term.ReadPassword(int(os.Stdin.Fd()))
			return string(text), err
		}
	}
	line, err := stdin().ReadString('\n')
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return strings.TrimRight(strings.TrimPrefix(line, "\uFEFF"), "\r\n"), err
}

func askNewPassword(cmd *cobra.Command) (string, error) {
	password, err := ask(cmd, "New password", true)
	if err != nil || !isTerminal(os.Stdin) {
		return password, err
	}
	again, err := ask(cmd, "Once more", true)
	if err == nil && again != password {
		err = errors.New("the two passwords differ")
	}
	return password, err
}

func askProof(cmd *cobra.Command) (proof signin.Proof, err error) {
	if proof.Password, err = ask(cmd, "Password", true); err == nil {
		proof.TOTP, err = ask(cmd, "One-time code, if you have enrolled", false)
	}
	return proof, err
}

// tokenFile is one for each server, so that no token goes to another.
func tokenFile() (string, error) {
	dir, err := os.UserConfigDir()
	return filepath.Join(dir, "vouchsafe", fmt.Sprintf("%.8x.token", sha256.Sum256([]byte(strings.TrimRight(serverURL(), "/"))))), err
}

func saveToken(token string) error {
	path, err := tokenFile()
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path), 0o700)
	}
	if err != nil {
		return err
	}
	return durable.WriteFile(path, []byte(token))
}

// savedToken renews a token that is past half its life.
func savedToken(client *apiclient.Client) (string, error) {
	path, _ := tokenFile() // without such a folder there is no token either
	token, _ := os.ReadFile(path)
	var claims jose.Registered
	if jose.PeekClaims(string(token), &claims) != nil {
		return "", errors.New("set VOUCHSAFE_API_KEY to an API key, or run 'vouchsafe login'; the first key is in root.key in the server's data folder")
	}
	left := time.Until(claims.ExpiresAt.Time)
	if left <= 0 {
		return "", no(errors.New("the sign-in has expired; run 'vouchsafe login' again"))
	}
	var renewed api.TokenResponse
	if left < claims.ExpiresAt.Sub(claims.IssuedAt.Time)/2 &&
		client.Do(context.Background(), apiclient.Call{Method: http.MethodPost, Path: "/auth/renew", Bearer: string(token), Into: &renewed}) == nil {
		return renewed.AccessToken, saveToken(renewed.AccessToken)
	}
	return string(token), nil
}

func loginCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "login [ID]", Short: "Sign in with a password, and keep the token for later commands", Args: takes(0, 1),
		Long: "Sign in to VOUCHSAFE_URL, as a principal's id or as account/name.\n" +
			"Without a terminal it reads the password, and then any one-time code, a line each from stdin.",
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := anonymousClient("")
		req := api.LoginRequest{Username: strings.Join(args, ""), TokenRequest: api.TokenRequest{Scopes: []string{api.IAM, iam.ActionGetSecret}, TTLSeconds: 3600}}
		if err == nil && req.Username == "" {
			req.Username, err = ask(cmd, "Principal", false)
		}
		if err != nil {
			return err
		}
		proof, err := askProof(cmd)
		if err != nil {
			return err
		}
		req.Password, req.TOTP = proof.Password, proof.TOTP
		var answer api.TokenResponse
		if err := client.Do(cmd.Context(), apiclient.Call{Method: http.MethodPost, Path: "/auth/login", Body: req, Into: &answer}); err != nil {
			return fromServer(err)
		}
		if os.Getenv("VOUCHSAFE_API_KEY") != "" {
			printWarnings(cmd, []string{"VOUCHSAFE_API_KEY is set, and commands use it in place of this sign-in"})
		}
		if err := saveToken(answer.AccessToken); err != nil {
			return err
		}
		return say(cmd, "signed in as %s", req.Username)
	}
	return cmd
}

func logoutCommand() *cobra.Command {
	return &cobra.Command{Use: "logout", Short: "End the sign-in, and forget its token", Args: takes(0, 0), RunE: func(cmd *cobra.Command, _ []string) error {
		client, errClient := anonymousClient("")
		path, errPath := tokenFile()
		if err := cmp.Or(errClient, errPath); err != nil {
			return err
		}
		token, err := os.ReadFile(path)
		if err != nil {
			return no(errors.New("not signed in"))
		}
		err = client.Do(cmd.Context(), apiclient.Call{Method: http.MethodPost, Path: "/auth/logout", Bearer: string(token)})
		if err := cmp.Or(os.Remove(path), fromServer(err)); err != nil {
			return err
		}
		return say(cmd, "signed out")
	}}
}

func profileCommand() *cobra.Command {
	post := func(cmd *cobra.Command, path string, body, into any) error {
		return call(cmd, apiclient.Call{Method: http.MethodPost, Path: "/auth/" + path, Body: body, Into: into})
	}
	proving := func(use, short string, do func(*cobra.Command, signin.Proof) error) *cobra.Command {
		return &cobra.Command{Use: use, Short: short, Args: takes(0, 0), RunE: func(cmd *cobra.Command, _ []string) error {
			proof, err := askProof(cmd)
			if err == nil {
				err = do(cmd, proof)
			}
			if err != nil {
				return err
			}
			return say(cmd, "done")
		}}
	}
	return group("me", "See and change your own sign-in",
		&cobra.Command{Use: "show", Short: "Say who you are", Args: takes(0, 0), RunE: func(cmd *cobra.Command, _ []string) error {
			var profile signin.Profile
			if err := call(cmd, apiclient.Call{Method: http.MethodGet, Path: "/auth/me", Into: &profile}); err != nil {
				return err
			}
			return printJSON(cmd.OutOrStdout(), profile)
		}},
		proving("password", "Change your password, which ends your other tokens", func(cmd *cobra.Command, proof signin.Proof) error {
			password, err := askNewPassword(cmd)
			if err != nil {
				return err
			}
			return post(cmd, "password", signin.PasswordChange{Password: proof.Password, TOTP: proof.TOTP, NewPassword: password}, nil)
		}),
		proving("enrol-totp", "Add an authenticator app as a second factor", func(cmd *cobra.Command, proof signin.Proof) error {
			var enrolment signin.Enrolment
			err := post(cmd, "totp", proof, &enrolment)
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "give your app this key: %s\n", printable(enrolment.Secret))
				proof.TOTP, err = ask(cmd, "Its code", false)
			}
			if err != nil {
				return err
			}
			return post(cmd, "totp/confirm", signin.Proof{TOTP: proof.TOTP}, nil)
		}),
		proving("remove-totp", "Remove your second factor", func(cmd *cobra.Command, proof signin.Proof) error { return post(cmd, "totp/remove", proof, nil) }),
	)
}

func setPasswordCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "set-password ID", Short: "Set a person's password, from a prompt or stdin; it ends their tokens and any lock-out", Args: takes(1, 1)}
	var reset signin.Reset
	cmd.Flags().BoolVar(&reset.RemoveTOTP, "remove-totp", false, "also remove their second factor; the password may then be left empty")
	lookupFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		reset.Password, err = askNewPassword(cmd)
		if err != nil {
			return err
		}
		err = lookUpToChange(cmd, iam.Principals, args[0], func(id string) error {
			path := objects{iam.Principals}.path(id) + "/password"
			return call(cmd, apiclient.Call{Method: http.MethodPut, Path: path, Body: reset})
		})
		if err != nil {
			return err
		}
		return say(cmd, "done")
	}
	return cmd
}

func rotateKeyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "rotate ID", Short: "Give a key a new secret", Args: takes(1, 1)}
	overlap, asJSON := cmd.Flags().Duration("overlap", time.Hour, "how long the old secret goes on working"), jsonFlag(cmd)
	lookupFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		o, rotation := objects{iam.APIKeys}, iam.Rotation{OverlapSeconds: new(uint32(max(overlap.Seconds(), 0)))}
		return lookUpToChange(cmd, o.Kind, args[0], func(id string) error {
			return o.post(cmd, o.path(id)+"/rotate", rotation, *asJSON)
		})
	}
	return cmd
}
