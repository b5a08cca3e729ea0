// Package origin works out where a request came from, and the URL that its client used.
//
// It guarantees that both rest on configuration and on the connection, and on a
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
type Origin struct{ root, prefix string }

// Parse reads a public URL, which may be empty.
func Parse(publicURL string) (Origin, error) {
	u, err := url.Parse(strings.TrimRight(publicURL, "/"))
	switch {
	case publicURL == "":
		return Origin{}, nil
	case err != nil || u.Host == "" || (u.Scheme != "https" && u.Scheme != "http") || strings.ContainsAny(publicURL, "?#@"):
		return Origin{}, errors.New("it must be like https://host, or https://host/prefix")
	default:
		return Origin{u.Scheme + "://" + u.Host, u.EscapedPath()}, nil
	}
}

// URL returns that of a request, whether or not a gateway has stripped the prefix.
func (o Origin) URL(req *http.Request) string {
	path := req.URL.EscapedPath()
	if rest, kept := strings.CutPrefix(path, o.prefix); kept && strings.HasPrefix(rest, "/") {
		path = rest
	}
	if o.root != "" {
		return o.root + o.prefix + path
	}
	scheme := "http://"
	if req.TLS != nil {
		scheme = "https://"
	}
	switch local, isTCP := req.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); {
	case !isTCP:
		return ""
	case local.IP.IsLoopback() && strings.HasPrefix(req.Host, "localhost:"):
		return scheme + "localhost:" + strconv.Itoa(local.Port) + path
	default:
		var room [64]byte
		address := local.AddrPort()
		return scheme + string(netip.AddrPortFrom(address.Addr().Unmap(), address.Port()).AppendTo(room[:0])) + path
	}
}

// ClientIP returns the address of the peer or, if that is a trusted proxy, the last in X-Forwarded-For that is not one.
func ClientIP(req *http.Request, trusted []netip.Prefix) string {
	peer, err := netip.ParseAddrPort(req.RemoteAddr)
	if err != nil {
		return ""
	}
	client := peer.Addr().Unmap()
	for hops := strings.Join(req.Header["X-Forwarded-For"], ","); hops != "" && Within(client, trusted); {
		last := strings.LastIndexByte(hops, ',')
		hop, err := netip.ParseAddr(strings.Trim(hops[last+1:], " []"))
		if err != nil {
			return "" // the proxy's own address would pass for the client's
		}
		client, hops = hop.Unmap(), hops[:max(last, 0)]
	}
	return client.WithZone("").String()
}

// Within reports whether an address is in one of the networks.
func Within(address netip.Addr, networks []netip.Prefix) bool {
	return slices.ContainsFunc(networks, func(n netip.Prefix) bool { return n.Contains(address.Unmap()) })
}
