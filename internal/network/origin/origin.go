// Package origin works out where a request came from, and the URL that its client used.
//
// It guarantees that both depend on configuration and on the connection, and on a
// header only from a trusted proxy. The package is a leaf.
package origin

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// An Origin is where clients reach a server. The zero value is the server's own address.
type Origin struct {
	root   string // scheme and host
	prefix string // the path under which a gateway serves the server
}

var errBadURL = errors.New("it must be like https://host, or https://host/prefix")

// Parse reads a public URL, which may be empty.
func Parse(publicURL string) (Origin, error) {
	if publicURL == "" {
		return Origin{}, nil
	}
	u, err := url.Parse(strings.TrimRight(publicURL, "/"))
	if err != nil {
		return Origin{}, errBadURL
	}
	isHTTP := u.Scheme == "https" || u.Scheme == "http"
	hasOtherParts := strings.ContainsAny(publicURL, "?#@") // a query, a fragment or a user
	if !isHTTP || u.Host == "" || hasOtherParts {
		return Origin{}, errBadURL
	}
	return Origin{root: u.Scheme + "://" + u.Host, prefix: u.EscapedPath()}, nil
}

// URL returns the URL of a request, whether or not a gateway has stripped the prefix.
func (o Origin) URL(req *http.Request) string {
	path := req.URL.EscapedPath()
	rest, hasPrefix := strings.CutPrefix(path, o.prefix)
	if hasPrefix && strings.HasPrefix(rest, "/") {
		path = rest
	}
	if o.root != "" {
		return o.root + o.prefix + path
	}
	return localURL(req, path)
}

// localURL returns the URL of a path at the address that the connection reached, or "" if that is unknown.
// It does not copy the Host header, or a proof that was made for another server would be accepted here.
func localURL(req *http.Request, path string) string {
	local, isTCP := req.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !isTCP {
		return ""
	}
	scheme := "http://"
	if req.TLS != nil {
		scheme = "https://"
	}
	if local.IP.IsLoopback() && strings.HasPrefix(req.Host, "localhost:") {
		return scheme + "localhost:" + strconv.Itoa(local.Port) + path
	}
	address := local.AddrPort()
	address = netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
	var buffer [64]byte // saves an allocation on every request
	return scheme + string(address.AppendTo(buffer[:0])) + path
}

// ClientIP returns the address of the peer or, if that is a trusted proxy, the last address in
// X-Forwarded-For that is not a trusted proxy. It returns "" if the address cannot be parsed.
func ClientIP(req *http.Request, trusted []netip.Prefix) string {
	peer, err := netip.ParseAddrPort(req.RemoteAddr)
	if err != nil {
		return ""
	}
	client := peer.Addr().Unmap()
	// Each proxy appends its peer, so read from the right. A client can forge everything left of its own address.
	hops := strings.Join(req.Header["X-Forwarded-For"], ",")
	for hops != "" && Within(client, trusted) {
		comma := strings.LastIndexByte(hops, ',')
		hop, err := netip.ParseAddr(strings.Trim(hops[comma+1:], " []"))
		if err != nil {
			return "" // otherwise the proxy's own address would be taken for the client's
		}
		client = hop.Unmap()
		hops = hops[:max(comma, 0)]
	}
	return client.WithZone("").String()
}

// Within reports whether an address is in one of the networks.
func Within(address netip.Addr, networks []netip.Prefix) bool {
	return slices.ContainsFunc(networks, func(n netip.Prefix) bool { return n.Contains(address.Unmap()) })
}
