package server_test

import (
	"archive/zip"
	"bytes"
	"encoding/base64"
	"errors"
	"flag"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"

	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var release = flag.String("release", "", "add testdata/released/NAME.zip, a data folder of this version; one that is there is never replaced")

// witnessed is what users of a released version knew. Its keys were made for the test.
type witnessed struct {
	RootKey, UserKey, TOTP, Token, RevokedToken, SpentEvidence string
	Backup                                                     []byte
	// Objects and Records have the answers to GET, by path.
	Objects, Records map[string]Object
}

const alicesPassword, secret = "correct horse battery", "arn:trustee::acme:secret/database"

func witness(t *testing.T, name string) {
	s := Start(t).Tenant()
	s.Create("roles", Object{"id": "secrets", "account_id": "acme", "access_policy": Allow("secret:Get")})
	w := witnessed{RootKey: s.RootKey, UserKey: s.User("broker", "acme", "secrets account/acme").Key, SpentEvidence: s.Attest(Healthy), Objects: map[string]Object{}, Records: map[string]Object{}}
	s.Create("reference-sets", Object{"id": "images", "account_id": "acme", "releases": []Object{{"name": "v1", "claims": Object{"measurement": []string{strings.Repeat("12", 48)}}}}})
	s.Create("resources", Object{"arn": Key, "project": "ml", "tags": Object{"tier": "modèle"}, "attributes": Object{"size": 7}, "policy": `approved("images")`, "accept_risks": []string{"simulated"}})
	s.Create("resources", Object{"arn": secret})
	s.Admin("PUT", "/secrets/"+secret, Object{"value": "the secret"}).Want(204)
	s.Create("principals", Object{"id": "ops", "account_id": "acme", "principal_type": "group"})
	s.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human", "groups": []string{"ops"}, "labels": Object{"a": "b"}})
	s.Admin("PUT", "/principals/alice/password", Object{"password": alicesPassword}).Want(204)
	alice := s.Call("POST", "/auth/login", Object{"username": "alice", "password": alicesPassword}, "").Text("access_token")
	w.TOTP = s.Call("POST", "/auth/totp", Object{"password": alicesPassword}, alice).Text("secret")
	s.Call("POST", "/auth/totp/confirm", Object{"totp": Must(totp.GenerateCode(w.TOTP, s.Clock.Now()))}, alice).Want(204)
	w.Token, w.RevokedToken = s.Assume(w.SpentEvidence).Text("token"), s.Session()
	s.Create("revocations", Object{"claim": "jti", "value": Claims(w.RevokedToken)["jti"], "reason": "lost"})
	decisions := []Answer{s.Evaluate(w.Token).Allowed(), s.Evaluate(w.Token, Object{"resource": "arn:trustee::other:kbs/key/k", "context": Object{"a": 1}}).Denied()}
	s.Patch("/accounts/acme", Object{"guardrails": Deny("true", "kbs:Delete")})
	s.Patch("/roles/reader", Object{"access_policy": Allow("kbs:*")}) // so that the decisions need the role as it was
	for _, d := range decisions {
		w.Records["/decisions/"+d.Text("decision_id")] = s.Admin("GET", "/decisions/"+d.Text("decision_id"), nil).Want(200).Body
	}
	for path := range strings.FieldsSeq("/accounts /principals /roles/reader /resources /reference-sets /revocations /bindings /api-keys/broker-key /keys /.well-known/jwks.json") {
		w.Objects[path] = s.Admin("GET", path, nil).Want(200).Body
	}
	w.Backup = []byte(s.Admin("GET", "/backup", nil).Want(200).Raw)
	s.Close()
	NoError(t, os.WriteFile(s.Path("witnessed.json"), Must(strictjson.Marshal(w)), 0o600))
	NoError(t, os.MkdirAll("testdata/released", 0o750))
	file := Must(os.OpenFile(filepath.Join("testdata/released", name+".zip"), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600))
	archive := zip.NewWriter(file)
	NoError(t, errors.Join(archive.AddFS(os.DirFS(s.Path())), archive.Close(), file.Close()))
}

// includes reports whether got has all that want has. A later version may add members.
func includes(got, want any) bool {
	switch want := want.(type) {
	case Object:
		members, isObject := got.(Object)
		for name, member := range want {
			isObject = isObject && includes(members[name], member)
		}
		return isObject
	case []any:
		elements, _ := got.([]any)
		return slices.EqualFunc(elements, want, includes)
	default:
		return got == want
	}
}

// forgetCorrectedSteps drops the steps of a denial across accounts. They are retraced and not stored,
// and a role's policy no longer runs before the resource's owner has admitted the session.
func forgetCorrectedSteps(answer any) {
	record, _ := answer.(Object)
	if explanation, _ := record["explanation"].(Object); record["code"] == "cross_account_denied" {
		delete(explanation, "steps")
		delete(explanation, "way_out")
	}
}

func TestWhatEachReleaseStoredOpensWhole(t *testing.T) {
	if *release != "" {
		witness(t, *release)
	}
	released := Must(filepath.Glob("testdata/released/*.zip"))
	if len(released) == 0 {
		t.Fatal("there is no released data folder")
	}
	for _, path := range released {
		data := Must(os.ReadFile(path))
		folder := Must(zip.NewReader(bytes.NewReader(data), int64(len(data))))
		var w witnessed
		NoError(t, strictjson.UnmarshalOwn(Must(fs.ReadFile(folder, "witnessed.json")), &w))
		for _, from := range []string{"folder", "backup"} {
			t.Run(filepath.Base(path)+"/"+from, func(t *testing.T) {
				s := Start(t)
				s.Close()
				s.RootKey, s.Config.Server.DataDir = w.RootKey, t.TempDir()
				NoError(t, os.CopyFS(s.Path(), folder))
				answers := maps.Clone(w.Objects)
				if from == "folder" {
					maps.Copy(answers, w.Records)
				} else {
					NoError(t, errors.Join(os.Remove(s.Path(server.DatabaseFile)), os.RemoveAll(s.Path(server.AuditDir)), os.RemoveAll(s.Path("audit-state"))))
					Must(server.Restore(t.Context(), s.Config, slog.New(slog.DiscardHandler), s.Clock.Now, bytes.NewReader(w.Backup)))
				}
				NoError(t, s.Restart())
				for path, want := range answers {
					forgetCorrectedSteps(want)
					if got := s.Admin("GET", path, nil).Want(200); !includes(got.Body, want) {
						t.Errorf("%s gives %s, and gave %v", path, got.Raw, want)
					}
				}
				s.Evaluate(w.Token).Allowed()
				s.Evaluate(w.RevokedToken).Want(401, "revoked")
				s.Assume(w.SpentEvidence).Want(401, "already spent")
				reader := s.Call("POST", "/token", Object{"aud": "iam", "scopes": []string{"secret:Get"}}, w.UserKey).Text("access_token")
				if got := s.Call("GET", "/secrets/"+secret, nil, reader).Text("value_base64"); got != base64.StdEncoding.EncodeToString([]byte("the secret")) {
					t.Errorf("the secret is %s", got)
				}
				s.Clock.Advance(time.Minute)
				s.Call("POST", "/auth/login", Object{"username": "alice", "password": alicesPassword}, "").Want(401, "one-time code")
				s.Call("POST", "/auth/login", Object{"username": "alice", "password": alicesPassword, "totp": Must(totp.GenerateCode(w.TOTP, s.Clock.Now()))}, "").Want(200)
				s.Close()
				if report := Must(server.VerifyAudit(t.Context(), s.Config, audit.Verification{})); len(report.Faults) > 0 || report.Records == 0 {
					t.Errorf("the audit log: %+v", report)
				}
			})
		}
	}
}
