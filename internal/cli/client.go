package cli

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func serverURL() string {
	return cmp.Or(os.Getenv("VOUCHSAFE_URL"), "http://"+config.Default().Server.BindAddress)
}

// httpClient trusts only the certificates in VOUCHSAFE_CA_FILE, if that is set.
func httpClient() (*http.Client, error) {
	return clientTrusting("VOUCHSAFE_CA_FILE", os.Getenv("VOUCHSAFE_CA_FILE"))
}

func clientTrusting(setting, caFile string) (*http.Client, error) {
	if caFile == "" {
		return new(http.Client), nil
	}
	roots := x509.NewCertPool()
	if err := config.AddCerts(roots, caFile); err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	return &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 100, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}}, nil
}

func adminClient() (*apiclient.Client, error) {
	key := strings.TrimSpace(os.Getenv("VOUCHSAFE_API_KEY"))
	if key == "" {
		return nil, errors.New("set VOUCHSAFE_API_KEY to an API key; the first is in root.key in the server's data folder")
	}
	transport, err := httpClient()
	if err != nil {
		return nil, err
	}
	client, err := apiclient.New(serverURL(), transport, key)
	if err != nil {
		return nil, fmt.Errorf("VOUCHSAFE_URL: %w", err)
	}
	return client, nil
}

// fromServer gives the error of a call its exit status, and says what to do next.
func fromServer(err error) error {
	refusal, refused := errors.AsType[*api.Error](err)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	call, _ := errors.AsType[*url.Error](err)
	_, unreachable := errors.AsType[*net.OpError](err)
	switch code := api.CodeOf(err); {
	case untrusted:
		return no(fmt.Errorf("%w\nset VOUCHSAFE_CA_FILE to the certificate of the server's CA", err))
	case unreachable && call != nil && strings.HasPrefix(call.URL, serverURL()):
		return no(fmt.Errorf("%w\nstart the server with 'vouchsafe serve', or set VOUCHSAFE_URL to where it runs", err))
	case code == api.InvalidRequest, code == api.LimitExceeded, code == api.BodyTooLarge:
		return err
	case refused && refusal.DecisionID != "":
		return no(fmt.Errorf("%w\n%s; the audit log has decision %s", err, code, refusal.DecisionID))
	default:
		return no(err)
	}
}

func tokenCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "token", Short: "Exchange VOUCHSAFE_API_KEY for a short token, and print it", Args: takes(0, 0)}
	audience := cmd.Flags().String("aud", api.IAM, "the token's audience")
	scopes := cmd.Flags().StringSlice("scope", []string{api.IAM}, "the actions that the token is for")
	ttl := cmd.Flags().Duration("ttl", 0, "the token's life, such as 10m (default: the server's)")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := adminClient()
		if err != nil {
			return err
		}
		if *ttl != 0 && *ttl < time.Second {
			return errors.New("--ttl must be a second or more")
		}
		answer, err := client.Mint(cmd.Context(), api.TokenRequest{Audience: *audience, Scopes: *scopes, TTLSeconds: uint64(*ttl / time.Second)})
		if err != nil {
			return fromServer(err)
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), answer)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), printable(answer.AccessToken))
		return err
	}
	return cmd
}
