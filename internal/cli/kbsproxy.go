package cli

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

type proxyFlags struct {
	listening                 serving.Options
	options                   kbshook.ProxyOptions
	role                      kbshook.Role
	mode, keyFile, upstreamCA string
	routes, tags, proxies     []string
	register                  bool
}

func kbsProxyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "kbs-proxy --upstream URL --role ID --principal ID", Short: "Stand in front of a stock Trustee KBS", Args: takes(0, 0),
		Long: "Relay a KBS's handshake, and let through only the resource requests that Vouchsafe allows.\n" +
			"It reads VOUCHSAFE_URL, and VOUCHSAFE_API_KEY: a key of a principal with the role KeyBroker.",
	}
	p, flags := new(proxyFlags), cmd.Flags()
	flags.StringVar(&p.listening.Address, "listen", "127.0.0.1:8091", "listen on this `address`")
	flags.StringVar(&p.listening.CertFile, "tls-cert", "", "serve TLS with this certificate `file`")
	flags.StringVar(&p.listening.KeyFile, "tls-key", "", "and this key `file`")
	flags.BoolVar(&p.listening.Plaintext, "plaintext", false, "serve without TLS off loopback")
	flags.StringVar(&p.options.Upstream, "upstream", "", "the KBS's `URL`")
	flags.StringVar(&p.upstreamCA, "upstream-ca", "", "trust the KBS's certificate by this PEM `file`")
	flags.StringVar(&p.role.RoleID, "role", "", "the `id` of the role to assume for guests")
	flags.StringVar(&p.role.PrincipalID, "principal", "", "the `id` of the runtime principal to assume it as")
	flags.StringArrayVar(&p.routes, "route", nil, "another role under a URL prefix, as `/prefix=role[:principal]` (may repeat)")
	flags.StringVar(&p.mode, "mode", "exchange", "exchange the guest's token for one that names one resource, or forward it")
	flags.StringVar(&p.keyFile, "key", "kbs-proxy.key", "the `file` of the key that signs in exchange mode; made if missing, with its JWKS beside it")
	flags.BoolVar(&p.register, "register", false, "register each ARN on its first use")
	flags.StringArrayVar(&p.tags, "register-tag", nil, "and give it a tag, as `key=value` (may repeat)")
	flags.StringVar(&p.options.PublicURL, "public-url", "", "the `URL` at which guests reach the proxy, for their DPoP proofs")
	flags.StringSliceVar(&p.proxies, "trusted-proxies", nil, "the `networks` whose X-Forwarded-For counts")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		p.options.Log, p.listening.Log = logger(cmd), logger(cmd)
		proxy, err := p.build(cmd)
		if err != nil {
			return err
		}
		listener, err := serving.Listen(cmd.Context(), p.listening)
		if err != nil {
			return no(err)
		}
		p.options.Log.Info("serving", "url", listener.URL, "mode", p.mode)
		failed := make(chan error, 1)
		go func() { failed <- listener.Serve(proxy) }()
		select {
		case err = <-failed:
		case <-cmd.Context().Done():
		}
		return no(errors.Join(err, listener.Stop()))
	}
	return cmd
}

func (p *proxyFlags) build(cmd *cobra.Command) (*kbshook.Proxy, error) {
	if p.options.Upstream == "" || p.routes == nil && (p.role.RoleID == "" || p.role.PrincipalID == "") {
		return nil, usageError(cmd, errors.New("--upstream, --role and --principal are required"))
	}
	if err := cmp.Or(p.listening.Check(), p.readRoles(), p.readTags(), p.readProxies()); err != nil {
		return nil, err
	}
	toVouchsafe, errOurs := httpClient()
	toKBS, errTheirs := clientTrusting("--upstream-ca", p.upstreamCA)
	key := strings.TrimSpace(os.Getenv("VOUCHSAFE_API_KEY"))
	client, err := kbshook.NewClient(kbshook.Config{URL: serverURL(), APIKey: key, HTTPClient: toVouchsafe})
	if err := cmp.Or(errOurs, errTheirs, err); err != nil {
		return nil, err
	}
	if p.options.HTTPClient = toKBS; key == "" {
		p.options.Log.Warn(`VOUCHSAFE_API_KEY is not set, so stock guests will have the risk "unfresh"`)
	}
	switch p.mode {
	case "forward":
		p.options.Forward = true
		return client.NewProxy(p.options)
	case "exchange":
		return p.buildExchange(client)
	default:
		return nil, errors.New("--mode must be exchange or forward")
	}
}

func (p *proxyFlags) buildExchange(client *kbshook.Client) (proxy *kbshook.Proxy, err error) {
	if p.options.ExchangeKey, err = openKey(p.keyFile); err != nil {
		return nil, fmt.Errorf("--key: %w", err)
	}
	if proxy, err = client.NewProxy(p.options); err != nil {
		return nil, err
	}
	keySet := strings.TrimSuffix(p.keyFile, filepath.Ext(p.keyFile)) + ".jwks.json"
	if err := cmp.Or(durable.WriteFile(keySet, proxy.KeySet()), os.Chmod(keySet, 0o644)); err != nil { // the key may be on a read-only mount
		keySet = "/.well-known/jwks.json of this proxy"
	}
	p.options.Log.Info("the KBS must trust only the proxy's key", "jwks", keySet)
	return proxy, nil
}

func openKey(path string) (crypto.Signer, error) {
	var key *jose.PrivateKey
	text, err := textfile.Read(path, nil)
	if errors.Is(err, fs.ErrNotExist) {
		if key, err = jose.GenerateKey(jose.ES256); err != nil {
			return nil, err
		}
		der, err := x509.MarshalPKCS8PrivateKey(key.Signer())
		return key.Signer(), cmp.Or(err, durable.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	}
	if err == nil {
		key, err = jose.ParsePrivatePEM(text)
	}
	if err != nil {
		return nil, err
	}
	return key.Signer(), nil
}

func (p *proxyFlags) readRoles() error {
	if p.options.Roles = map[string]kbshook.Role{}; p.role.RoleID != "" {
		p.options.Roles[""] = p.role
	}
	for _, route := range p.routes {
		prefix, target, _ := strings.Cut(route, "=")
		role, principal, _ := strings.Cut(target, ":")
		if _, twice := p.options.Roles[strings.TrimSuffix(prefix, "/")]; twice {
			return fmt.Errorf("--route: the prefix %q has two roles", prefix)
		}
		p.options.Roles[strings.TrimSuffix(prefix, "/")] = kbshook.Role{RoleID: role, PrincipalID: cmp.Or(principal, p.role.PrincipalID)}
	}
	return nil
}

func (p *proxyFlags) readTags() error {
	if p.register || p.tags != nil {
		p.options.RegisterTags = map[string]string{}
	}
	for _, tag := range p.tags {
		name, value, isPair := strings.Cut(tag, "=")
		if p.options.RegisterTags[name] = value; !isPair || name == "" {
			return errors.New("--register-tag: write key=value")
		}
	}
	return nil
}

func (p *proxyFlags) readProxies() error {
	networks, err := config.Networks("--trusted-proxies", p.proxies)
	p.options.Context = func(r *http.Request) map[string]any { return map[string]any{"caller_ip": origin.ClientIP(r, networks)} }
	return err
}
