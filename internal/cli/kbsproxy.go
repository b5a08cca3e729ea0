package cli

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

// This file runs a proxy in front of a Trustee key broker service (KBS).

type kbsProxyOptions struct {
	listen         serving.Options
	upstream       string
	upstreamCA     string
	role           kbshook.Role
	routes         []string
	mode           string
	keyFile        string
	register       bool
	registerTags   []string
	publicURL      string
	trustedProxies []string
}

func kbsProxyCommand() *cobra.Command {
	o := new(kbsProxyOptions)
	cmd := &cobra.Command{
		Use:   "kbs-proxy --upstream URL --role ID --principal ID",
		Short: "Stand in front of a stock Trustee KBS",
		Long: "Relay a KBS's handshake, and let through only the resource requests that Vouchsafe allows.\n" +
			"It reads VOUCHSAFE_URL, and VOUCHSAFE_API_KEY: a key of a principal with the role KeyBroker.",
		Args: noArgs,
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&o.listen.Address, "listen", "127.0.0.1:8091", "listen on this `address`")
	flags.StringVar(&o.listen.CertFile, "tls-cert", "", "serve TLS with this certificate `file`")
	flags.StringVar(&o.listen.KeyFile, "tls-key", "", "and this key `file`")
	flags.BoolVar(&o.listen.Plaintext, "plaintext", false, "serve without TLS off loopback")
	flags.StringVar(&o.upstream, "upstream", "", "the KBS's `URL`")
	flags.StringVar(&o.upstreamCA, "upstream-ca", "", "trust the KBS's certificate by this PEM `file`")
	flags.StringVar(&o.role.RoleID, "role", "", "the `id` of the role to assume for guests")
	flags.StringVar(&o.role.PrincipalID, "principal", "", "the `id` of the runtime principal to assume it as")
	flags.StringArrayVar(&o.routes, "route", nil,
		"another role under a URL prefix, as `/prefix=role[:principal]` (may repeat)")
	flags.StringVar(&o.mode, "mode", "exchange",
		"exchange the guest's token for one that names one resource, or forward it")
	flags.StringVar(&o.keyFile, "key", "kbs-proxy.key",
		"the `file` of the key that signs in exchange mode; made if missing, with its JWKS beside it")
	flags.BoolVar(&o.register, "register", false, "register each ARN on its first use")
	flags.StringArrayVar(&o.registerTags, "register-tag", nil, "and give it a tag, as `key=value` (may repeat)")
	flags.StringVar(&o.publicURL, "public-url", "", "the `URL` at which guests reach the proxy, for their DPoP proofs")
	flags.StringSliceVar(&o.trustedProxies, "trusted-proxies", nil, "the `networks` whose X-Forwarded-For counts")
	return cmd
}

func (o *kbsProxyOptions) run(cmd *cobra.Command, _ []string) error {
	hasDefaultRole := o.role.RoleID != "" && o.role.PrincipalID != ""
	hasAnyRole := hasDefaultRole || o.routes != nil
	if o.upstream == "" || !hasAnyRole {
		return usageError(cmd, errors.New("--upstream, --role and --principal are required"))
	}
	log := newLogger(cmd)
	o.listen.Log = log
	if err := o.listen.Check(); err != nil {
		return err
	}
	proxy, err := o.newProxy(log)
	if err != nil {
		return err
	}

	listener, err := serving.Listen(cmd.Context(), o.listen)
	if err != nil {
		return asFailure(err)
	}
	log.Info("serving", "url", listener.URL, "mode", o.mode)
	served := make(chan error, 1)
	go func() { served <- listener.Serve(proxy) }()
	select {
	case err = <-served:
	case <-cmd.Context().Done():
	}
	return asFailure(errors.Join(err, listener.Stop()))
}

func (o *kbsProxyOptions) newProxy(log *slog.Logger) (*kbshook.Proxy, error) {
	options, err := o.parseOptions(log)
	if err != nil {
		return nil, err
	}
	httpClient, err := newHTTPClient()
	if err != nil {
		return nil, err
	}
	options.HTTPClient, err = newHTTPClientTrusting("--upstream-ca", o.upstreamCA)
	if err != nil {
		return nil, err
	}
	apiKey := apiKeyFromEnv()
	client, err := kbshook.NewClient(kbshook.Config{URL: serverURL(), APIKey: apiKey, HTTPClient: httpClient})
	if err != nil {
		return nil, err
	}
	if apiKey == "" {
		log.Warn(`VOUCHSAFE_API_KEY is not set, so stock guests will have the risk "unfresh"`)
	}
	switch o.mode {
	case "forward":
		options.Forward = true
		return client.NewProxy(options)
	case "exchange":
		return newExchangeProxy(client, options, o.keyFile)
	default:
		return nil, errors.New("--mode must be exchange or forward")
	}
}

// parseOptions returns the proxy's options that are the same in both modes, except for its HTTP client.
func (o *kbsProxyOptions) parseOptions(log *slog.Logger) (kbshook.ProxyOptions, error) {
	roles, err := o.parseRoles()
	if err != nil {
		return kbshook.ProxyOptions{}, err
	}
	tags, err := o.parseRegisterTags()
	if err != nil {
		return kbshook.ProxyOptions{}, err
	}
	trustedProxies, err := config.Networks("--trusted-proxies", o.trustedProxies)
	if err != nil {
		return kbshook.ProxyOptions{}, err
	}
	var options kbshook.ProxyOptions
	options.Upstream = o.upstream
	options.PublicURL = o.publicURL
	options.Roles = roles
	options.RegisterTags = tags
	options.Log = log
	options.Context = func(r *http.Request) map[string]any {
		return map[string]any{"caller_ip": origin.ClientIP(r, trustedProxies)}
	}
	return options, nil
}

// parseRoles returns the role for each URL prefix. That of --role has the empty prefix.
func (o *kbsProxyOptions) parseRoles() (map[string]kbshook.Role, error) {
	roles := map[string]kbshook.Role{}
	if o.role.RoleID != "" {
		roles[""] = o.role
	}
	for _, route := range o.routes {
		givenPrefix, target, _ := strings.Cut(route, "=")
		roleID, principalID, _ := strings.Cut(target, ":")
		prefix := strings.TrimSuffix(givenPrefix, "/")
		if _, isDuplicate := roles[prefix]; isDuplicate {
			return nil, fmt.Errorf("--route: the prefix %q has two roles", givenPrefix)
		}
		roles[prefix] = kbshook.Role{RoleID: roleID, PrincipalID: cmp.Or(principalID, o.role.PrincipalID)}
	}
	return roles, nil
}

// parseRegisterTags returns nil if resources are not to be registered, and otherwise a map, even an empty one.
func (o *kbsProxyOptions) parseRegisterTags() (map[string]string, error) {
	if !o.register && o.registerTags == nil {
		return nil, nil
	}
	tags := map[string]string{}
	for _, tag := range o.registerTags {
		name, value, isPair := strings.Cut(tag, "=")
		if !isPair || name == "" {
			return nil, errors.New("--register-tag: write key=value")
		}
		tags[name] = value
	}
	return tags, nil
}

// newExchangeProxy returns a proxy that signs its own tokens, and writes its public key for the KBS to trust.
func newExchangeProxy(client *kbshook.Client, options kbshook.ProxyOptions, keyFile string) (*kbshook.Proxy, error) {
	key, err := readOrCreateSigningKey(keyFile)
	if err != nil {
		return nil, fmt.Errorf("--key: %w", err)
	}
	options.ExchangeKey = key.Signer()
	proxy, err := client.NewProxy(options)
	if err != nil {
		return nil, err
	}
	keySetLocation := strings.TrimSuffix(keyFile, filepath.Ext(keyFile)) + ".jwks.json"
	if err := writePublicFile(keySetLocation, proxy.KeySet()); err != nil {
		// The key may be on a read-only mount, and the proxy serves its key set too.
		keySetLocation = "/.well-known/jwks.json of this proxy"
	}
	options.Log.Info("the KBS must trust only the proxy's key", "jwks", keySetLocation)
	return proxy, nil
}

func readOrCreateSigningKey(path string) (*jose.PrivateKey, error) {
	text, err := textfile.Read(path, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return createSigningKey(path)
	}
	if err != nil {
		return nil, err
	}
	return jose.ParsePrivatePEM(text)
}

func createSigningKey(path string) (*jose.PrivateKey, error) {
	key, err := jose.GenerateKey(jose.ES256)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key.Signer())
	if err != nil {
		return nil, err
	}
	if err := durable.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})); err != nil {
		return nil, err
	}
	return key, nil
}
