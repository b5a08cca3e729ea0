package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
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
	if err := textfile.AddCerts(roots, caFile); err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	return &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 100, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}}, nil
}

// An admin calls the server with whichever credential this user has.
type admin struct {
	*apiclient.Client
	// signsIn is set if there is an API key or a client certificate. Otherwise token is the one from 'vouchsafe login'.
	signsIn bool
	token   string
}

func anonymousClient(apiKey string) (*apiclient.Client, error) {
	transport, err := httpClient()
	if err != nil {
		return nil, err
	}
	if cert := os.Getenv("VOUCHSAFE_CLIENT_CERT"); cert != "" {
		pair, err := textfile.KeyPair(cert, cmp.Or(os.Getenv("VOUCHSAFE_CLIENT_KEY"), cert))
		if err != nil {
			return nil, fmt.Errorf("VOUCHSAFE_CLIENT_CERT: %w", err)
		}
		t, custom := transport.Transport.(*http.Transport)
		if !custom {
			t = &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS12}}
		}
		t.TLSClientConfig.Certificates, transport.Transport = []tls.Certificate{*pair}, t
	}
	client, err := apiclient.New(serverURL(), transport, apiKey)
	if err != nil {
		return nil, fmt.Errorf("VOUCHSAFE_URL: %w", err)
	}
	return client, nil
}

var adminClient = sync.OnceValues(func() (a *admin, err error) {
	key := strings.TrimSpace(os.Getenv("VOUCHSAFE_API_KEY"))
	a = &admin{signsIn: key+os.Getenv("VOUCHSAFE_CLIENT_CERT") != ""}
	if a.Client, err = anonymousClient(key); err != nil || key != "" {
		return a, err
	}
	if a.signsIn {
		answer, err := a.Mint(context.Background(), api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}})
		if err != nil {
			return nil, fromServer(err)
		}
		a.token = answer.AccessToken
		return a, nil
	}
	a.token, err = savedToken(a.Client)
	return a, err
})

func (a *admin) Do(ctx context.Context, c apiclient.Call) error {
	c.Bearer = cmp.Or(c.Bearer, a.token)
	return a.Client.Do(ctx, c)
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
		return no(fmt.Errorf("%w\n%s; for why: vouchsafe explain %s", err, code, refusal.DecisionID))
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
		if !client.signsIn {
			if cmd.Flags().NFlag() > 0 {
				return errors.New("after 'vouchsafe login' there is one token, and it takes no flags; for others, use an API key")
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), printable(client.token))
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
