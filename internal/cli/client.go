package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const maxIdleConnsPerHost = 100

func serverURL() string {
	return cmp.Or(os.Getenv("VOUCHSAFE_URL"), "http://"+config.Default().Server.BindAddress)
}

func apiKeyFromEnv() string {
	return strings.TrimSpace(os.Getenv("VOUCHSAFE_API_KEY"))
}

// newHTTPClient trusts only the certificates in VOUCHSAFE_CA_FILE, if that is set.
func newHTTPClient() (*http.Client, error) {
	return newHTTPClientTrusting("VOUCHSAFE_CA_FILE", os.Getenv("VOUCHSAFE_CA_FILE"))
}

// newHTTPClientTrusting trusts only the certificates in caFile, if that is set. setting names it in an error.
func newHTTPClientTrusting(setting, caFile string) (*http.Client, error) {
	if caFile == "" {
		return new(http.Client), nil
	}
	roots := x509.NewCertPool()
	if err := textfile.AddCerts(roots, caFile); err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	transport := newTransport()
	transport.MaxIdleConnsPerHost = maxIdleConnsPerHost
	transport.TLSClientConfig.RootCAs = roots
	return &http.Client{Transport: transport}, nil
}

func newTransport() *http.Transport {
	return &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS12},
	}
}

// addClientCertificate makes a client present VOUCHSAFE_CLIENT_CERT, if that is set.
func addClientCertificate(client *http.Client) error {
	certFile := os.Getenv("VOUCHSAFE_CLIENT_CERT")
	if certFile == "" {
		return nil
	}
	keyFile := cmp.Or(os.Getenv("VOUCHSAFE_CLIENT_KEY"), certFile)
	pair, err := textfile.KeyPair(certFile, keyFile)
	if err != nil {
		return fmt.Errorf("VOUCHSAFE_CLIENT_CERT: %w", err)
	}
	transport, hasOwnTransport := client.Transport.(*http.Transport)
	if !hasOwnTransport {
		transport = newTransport()
		client.Transport = transport
	}
	transport.TLSClientConfig.Certificates = []tls.Certificate{*pair}
	return nil
}

// newAPIClient returns a client for VOUCHSAFE_URL. apiKey may be empty.
func newAPIClient(apiKey string) (*apiclient.Client, error) {
	httpClient, err := newHTTPClient()
	if err != nil {
		return nil, err
	}
	if err := addClientCertificate(httpClient); err != nil {
		return nil, err
	}
	client, err := apiclient.New(serverURL(), httpClient, apiKey)
	if err != nil {
		return nil, fmt.Errorf("VOUCHSAFE_URL: %w", err)
	}
	return client, nil
}

// A userClient calls the server with whichever credential this user has.
type userClient struct {
	*apiclient.Client
	// canMint is set if there is an API key or a client certificate, which can be exchanged for more tokens.
	canMint bool
	// token is from the client certificate or 'vouchsafe login'. With an API key it is empty, and Client gets its own.
	token string
}

// sharedClient returns the process's one client, so that a command signs in only once.
var sharedClient = sync.OnceValues(newUserClient)

// newUserClient uses an API key, or else a client certificate, or else the token from 'vouchsafe login'.
func newUserClient() (*userClient, error) {
	apiKey := apiKeyFromEnv()
	client, err := newAPIClient(apiKey)
	if err != nil {
		return nil, err
	}
	if apiKey != "" {
		return &userClient{Client: client, canMint: true}, nil
	}
	if os.Getenv("VOUCHSAFE_CLIENT_CERT") != "" {
		answer, err := client.Mint(context.Background(), api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}})
		if err != nil {
			return nil, classifyServerError(err)
		}
		return &userClient{Client: client, canMint: true, token: answer.AccessToken}, nil
	}
	token, err := loadSavedToken(client)
	if err != nil {
		return nil, err
	}
	return &userClient{Client: client, token: token}, nil
}

// Do makes a call with the user's token, unless the call has its own.
func (u *userClient) Do(ctx context.Context, call apiclient.Call) error {
	call.Bearer = cmp.Or(call.Bearer, u.token)
	return u.Client.Do(ctx, call)
}

// callServer makes a call as the user.
func callServer(cmd *cobra.Command, call apiclient.Call) error {
	client, err := sharedClient()
	if err != nil {
		return err
	}
	return classifyServerError(client.Do(cmd.Context(), call))
}

// getJSON gets a route's answer. query may be nil.
func getJSON[T any](cmd *cobra.Command, path string, query url.Values) (T, error) {
	if encoded := query.Encode(); encoded != "" {
		path += "?" + encoded
	}
	var answer T
	err := callServer(cmd, apiclient.Call{Method: http.MethodGet, Path: path, Into: &answer})
	return answer, err
}

// postJSON posts a body, and decodes the answer into into unless that is nil.
func postJSON(cmd *cobra.Command, path string, body, into any) error {
	return callServer(cmd, apiclient.Call{Method: http.MethodPost, Path: path, Body: body, Into: into})
}

func deletePath(cmd *cobra.Command, path string) error {
	return callServer(cmd, apiclient.Call{Method: http.MethodDelete, Path: path})
}
