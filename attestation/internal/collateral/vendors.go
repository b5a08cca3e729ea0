package collateral

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"regexp"
	"slices"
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
		if address != "" && !isBaseURL(address) {
			return v, fmt.Errorf("%q is not a URL such as https://host:port", address)
		}
	}
	v.PCS = apiPath.ReplaceAllString(cmp.Or(v.PCS, intelPCS), "")
	v.KDS = apiPath.ReplaceAllString(cmp.Or(v.KDS, amdKDS), "")
	if v.PCS == intelPCS {
		v.RootCRL = cmp.Or(v.RootCRL, intelRootCRL)
	}
	v.RootCRL = cmp.Or(v.RootCRL, v.PCS+"/sgx/certification/v4/rootcacrl") // where a PCCS has it
	return v, nil
}

// isBaseURL allows plain HTTP, because collateral is signed.
func isBaseURL(address string) bool {
	u, err := url.Parse(address)
	if err != nil {
		return false
	}
	isHTTP := u.Scheme == "https" || u.Scheme == "http"
	return isHTTP && u.Host != "" && u.RawQuery == "" && u.Fragment == ""
}

// url takes a name that has passed [CheckName].
func (v Vendors) url(name string) string {
	last := name[strings.LastIndex(name, "/")+1:]
	switch {
	case name == rootCRLName:
		return v.RootCRL
	case name == qeIdentityName:
		return v.tdxURL("qe/identity", url.Values{})
	case strings.HasPrefix(name, tcbInfoPrefix):
		return v.tdxURL("tcb", url.Values{"fmspc": {last}})
	case strings.HasPrefix(name, intelCRLPrefix):
		return v.PCS + "/sgx/certification/v4/pckcrl?ca=" + last + "&encoding=der"
	case strings.HasPrefix(name, amdCRLPrefix):
		return v.KDS + "/vcek/v1/" + last + "/crl"
	default:
		return v.vcekURL(name)
	}
}

func (v Vendors) tdxURL(path string, query url.Values) string {
	if v.Early {
		query.Set("update", "early")
	}
	address := v.PCS + "/tdx/certification/v4/" + path
	if len(query) == 0 {
		return address
	}
	return address + "?" + query.Encode()
}

// vcekURL takes a name that [VCEKName] made.
func (v Vendors) vcekURL(name string) string {
	product, rest, _ := strings.Cut(strings.TrimPrefix(name, vcekPrefix), "/")
	hardwareID, tcb, _ := strings.Cut(rest, "/")
	parameters := []string{"blSPL", "teeSPL", "snpSPL", "ucodeSPL"}
	if product == Turin {
		parameters = slices.Insert(parameters, 0, "fmcSPL")
	}
	var query []string
	for i, version := range strings.Split(tcb, ".") {
		query = append(query, parameters[i]+"="+version)
	}
	return v.KDS + "/vcek/v1/" + product + "/" + hardwareID + "?" + strings.Join(query, "&")
}

// get returns the vendor's answer: its body first, then any issuer chain.
func (v Vendors) get(ctx context.Context, client *fetch.Client, name string) ([]File, error) {
	body, header, err := client.Get(ctx, v.url(name))
	if err != nil {
		return nil, err
	}
	files := []File{{Name: "the answer", Data: body}}
	for field, values := range header {
		if strings.HasSuffix(field, "-Issuer-Chain") {
			files = append(files, File{Name: "the answer's issuer chain", Data: []byte(values[0])})
		}
	}
	return files, nil
}
