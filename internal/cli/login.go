package cli

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const loginTTLSeconds = 3600

func loginCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "login [ID]",
		Short: "Sign in with a password, and keep the token for later commands",
		Long: "Sign in to VOUCHSAFE_URL, as a principal's id or as account/name.\n" +
			"Without a terminal it reads the password, and then any one-time code, a line each from stdin.",
		Args: rangeArgs(0, 1),
		RunE: runLogin,
	}
}

func runLogin(cmd *cobra.Command, args []string) error {
	client, err := newAPIClient("")
	if err != nil {
		return err
	}
	username, err := askUsername(cmd, args)
	if err != nil {
		return err
	}
	proof, err := askProof(cmd)
	if err != nil {
		return err
	}
	request := api.LoginRequest{
		Username: username,
		Password: proof.Password,
		TOTP:     proof.TOTP,
		// No other token can be minted from this one, so it needs the scope of 'secret get' too.
		TokenRequest: api.TokenRequest{Scopes: []string{api.IAM, object.ActionGetSecret}, TTLSeconds: loginTTLSeconds},
	}
	var answer api.TokenResponse
	call := apiclient.Call{Method: http.MethodPost, Path: "/auth/login", Body: request, Into: &answer}
	if err := client.Do(cmd.Context(), call); err != nil {
		return classifyServerError(err)
	}

	if os.Getenv("VOUCHSAFE_API_KEY") != "" {
		printWarnings(cmd, "VOUCHSAFE_API_KEY is set, and commands use it in place of this sign-in")
	}
	if err := saveToken(answer.AccessToken); err != nil {
		return err
	}
	return printLinef(cmd, "signed in as %s", username)
}

// askUsername prompts only if the arguments give no name.
func askUsername(cmd *cobra.Command, args []string) (string, error) {
	if len(args) > 0 && args[0] != "" {
		return args[0], nil
	}
	return askLine(cmd, "Principal")
}

func logoutCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "logout",
		Short: "End the sign-in, and forget its token",
		Args:  noArgs,
		RunE:  runLogout,
	}
}

func runLogout(cmd *cobra.Command, _ []string) error {
	client, err := newAPIClient("")
	if err != nil {
		return err
	}
	path, err := savedTokenPath()
	if err != nil {
		return err
	}
	token, err := os.ReadFile(path)
	if err != nil {
		return asFailure(errors.New("not signed in"))
	}
	call := apiclient.Call{Method: http.MethodPost, Path: "/auth/logout", Bearer: string(token)}
	revokeErr := client.Do(cmd.Context(), call)
	// The token is removed from this machine even if the server could not revoke it.
	if err := os.Remove(path); err != nil {
		return err
	}
	if revokeErr != nil {
		return classifyServerError(revokeErr)
	}
	return printLinef(cmd, "signed out")
}

// savedTokenPath returns a different file for each server, so that no server is sent another's token.
func savedTokenPath() (string, error) {
	configDir, err := os.UserConfigDir()
	if err != nil {
		return "", err
	}
	serverHash := sha256.Sum256([]byte(strings.TrimRight(serverURL(), "/")))
	return filepath.Join(configDir, "vouchsafe", fmt.Sprintf("%.8x.token", serverHash)), nil
}

func saveToken(token string) error {
	path, err := savedTokenPath()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return durable.WriteFile(path, []byte(token))
}

// loadSavedToken returns the token from 'vouchsafe login', and renews it if it is past half its life.
func loadSavedToken(client *apiclient.Client) (string, error) {
	token, claims, err := readSavedToken()
	if err != nil {
		return "", errors.New("set VOUCHSAFE_API_KEY to an API key, or run 'vouchsafe login'; " +
			"the first key is in root.key in the server's data folder")
	}
	remaining := time.Until(claims.ExpiresAt.Time)
	if remaining <= 0 {
		return "", asFailure(errors.New("the sign-in has expired; run 'vouchsafe login' again"))
	}
	lifetime := claims.ExpiresAt.Sub(claims.IssuedAt.Time)
	if remaining < lifetime/2 {
		var renewed api.TokenResponse
		call := apiclient.Call{Method: http.MethodPost, Path: "/auth/renew", Bearer: token, Into: &renewed}
		// If this fails, the old token is used for as long as it lasts.
		if err := client.Do(context.Background(), call); err == nil {
			return renewed.AccessToken, saveToken(renewed.AccessToken)
		}
	}
	return token, nil
}

func readSavedToken() (string, *jose.Registered, error) {
	path, err := savedTokenPath()
	if err != nil {
		return "", nil, err
	}
	token, err := os.ReadFile(path)
	if err != nil {
		return "", nil, err
	}
	var claims jose.Registered
	if err := jose.PeekClaims(string(token), &claims); err != nil {
		return "", nil, err
	}
	return string(token), &claims, nil
}
