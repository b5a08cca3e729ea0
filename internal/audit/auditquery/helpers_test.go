package auditquery_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// decode requires the status 200.
func decode[T any](a Answer) (v T) {
	err := strictjson.UnmarshalOwn([]byte(a.Want(200).Raw), &v)
	return Must(v, err)
}

// pathOf returns the path of the explanation of an answer's decision.
func pathOf(a Answer) string { return fmt.Sprint("/decisions/", a.Body["decision_id"]) }

func wantText(t *testing.T, a Answer, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(a.Raw, text) {
			t.Errorf("the answer lacks %q: %s", text, a.Raw)
		}
	}
}

func wantNoText(t *testing.T, a Answer, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if strings.Contains(a.Raw, text) {
			t.Errorf("the answer must not contain %q: %s", text, a.Raw)
		}
	}
}

// digest returns, in hex, a SHA-384 digest that repeats one byte. A healthy guest's measurement is digest(0x12).
func digest(b byte) string { return strings.Repeat(fmt.Sprintf("%02x", b), 48) }

// withKernel returns a healthy guest whose tdx.rtmr1 is digest(b).
func withKernel(b byte) simulator.Spec {
	spec := Healthy
	for i := range spec.RTMRs[1] {
		spec.RTMRs[1][i] = b
	}
	return spec
}

// imageSet returns the reference set "images", with a release for each kernel and an unrelated one.
func imageSet(kernels ...byte) Object {
	releases := []Object{{"name": "other", "claims": Object{"measurement": digest(0x77), "tdx.rtmr1": digest(0x77)}}}
	for _, k := range kernels {
		claims := Object{"measurement": digest(0x12), "tdx.rtmr1": digest(k)}
		releases = append(releases, Object{"name": fmt.Sprint("v", k), "claims": claims})
	}
	return Object{"id": "images", "account_id": "acme", "releases": releases}
}

// startWithImageSet starts a server whose role "reader" trusts imageSet(1).
func startWithImageSet(t *testing.T) *Server {
	s := Start(t).Tenant()
	s.Create("reference-sets", imageSet(1))
	s.Patch("/roles/reader", Object{"trust_policy": `approved("images") && env.tee_type == "TDX"`})
	return s
}

// manifestOf returns a manifest with one object, in the named list.
func manifestOf(list string, object Object) Object { return Object{list: []Object{object}} }

// tenants are "acme", with the objects of [Server.Tenant], and "other". Each has an administrator.
type tenants struct {
	*Server
	acme, other *User
}

func startTenants(t *testing.T) tenants {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	return tenants{
		Server: s,
		acme:   s.User("acme-admin", "acme", "AccountAdmin account/acme"),
		other:  s.User("other-admin", "other", "AccountAdmin account/other"),
	}
}

func exchange(s *Server, token, audience string) Answer {
	form := url.Values{
		"grant_type":         {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"subject_token_type": {"urn:ietf:params:oauth:token-type:jwt"},
		"subject_token":      {token},
		"audience":           {audience},
	}
	return s.Call("POST", "/oauth/token", form.Encode(), "")
}

func search(u *User, query string) []*sts.Record {
	return decode[auditquery.Records](u.Do("GET /audit?" + query)).Records
}

// outcomes returns the kind and the code of each record.
func outcomes(records []*sts.Record) string {
	var all []string
	for _, r := range records {
		all = append(all, strings.TrimSpace(r.Kind+" "+string(r.Code)))
	}
	return strings.Join(all, ", ")
}

func statement(sid, effect, when string) Object {
	return Object{"sid": sid, "effect": effect, "when": when}
}

func policy(statements ...Object) Object { return Object{"statements": statements} }
