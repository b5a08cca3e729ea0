package collateral

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

const (
	intelPCS     = "https://api.trustedservices.intel.com"
	intelRootCRL = "https://certificates.trustedservices.intel.com/IntelSGXRootCA.der"
	amdKDS       = "https://kdsintf.amd.com"
)

// Vendors says where collateral is fetched. An empty URL is the vendor's own.
type Vendors struct {
	PCS, RootCRL, KDS string
	// Early asks for Intel's next TCB evaluation as soon as it is published.
	Early bool
}

// apiPath is what other tools want after the host, and people therefore paste.
var apiPath = regexp.MustCompile(`(/(sgx|tdx)/certification/v4|/vcek/v1)?/*$`)

// Complete checks the URLs, and fills in those left out.
func (v Vendors) Complete() (Vendors, error) {
	for _, address := range []string{v.PCS, v.RootCRL, v.KDS} {
		if u, err := url.Parse(address); address != "" && (err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" || u.RawQuery+u.Fragment != "") {
			return v, fmt.Errorf("%q is not a URL such as https://host:port", address)
		}
	}
	v.PCS, v.KDS = apiPath.ReplaceAllString(cmp.Or(v.PCS, intelPCS), ""), apiPath.ReplaceAllString(cmp.Or(v.KDS, amdKDS), "")
	if v.PCS == intelPCS {
		v.RootCRL = cmp.Or(v.RootCRL, intelRootCRL)
	}
	v.RootCRL = cmp.Or(v.RootCRL, v.PCS+"/sgx/certification/v4/rootcacrl") // where a PCCS has it
	return v, nil
}

// url takes a name that has passed [CheckName].
func (v Vendors) url(name string) string {
	parts := strings.Split(name, "/")
	last, update := parts[len(parts)-1], url.Values{}
	if v.Early {
		update.Set("update", "early")
	}
	switch {
	case name == rootCRLName:
		return v.RootCRL
	case name == qeIdentityName:
		return strings.TrimSuffix(v.PCS+"/tdx/certification/v4/qe/identity?"+update.Encode(), "?")
	case strings.HasPrefix(name, tcbInfoPrefix):
		update.Set("fmspc", last)
		return v.PCS + "/tdx/certification/v4/tcb?" + update.Encode()
	case strings.HasPrefix(name, intelCRLPrefix):
		return v.PCS + "/sgx/certification/v4/pckcrl?ca=" + last + "&encoding=der"
	case strings.HasPrefix(name, amdCRLPrefix):
		return v.KDS + "/vcek/v1/" + last + "/crl"
	}
	levels, versions := []string{"fmcSPL=", "blSPL=", "teeSPL=", "snpSPL=", "ucodeSPL="}, strings.Split(last, ".")
	levels = levels[len(levels)-len(versions):]
	for i := range versions {
		levels[i] += versions[i]
	}
	return v.KDS + "/vcek/v1/" + parts[2] + "/" + parts[3] + "?" + strings.Join(levels, "&")
}

// get returns the vendor's answer: its body first, then any issuer chain.
func (v Vendors) get(ctx context.Context, client *fetch.Client, name string) ([]File, error) {
	body, header, err := client.Get(ctx, v.url(name))
	files := []File{{"the answer", body}}
	for field, values := range header {
		if strings.HasSuffix(field, "-Issuer-Chain") {
			files = append(files, File{"the answer's issuer chain", []byte(values[0])})
		}
	}
	return files, err
}
