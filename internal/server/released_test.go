package server_test

import (
	"archive/zip"
	"bytes"
	"encoding/base64"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

var release = flag.String("release", "",
	"add testdata/released/NAME.zip, a data folder of this version; one that is there is never replaced")

// recordingFile is the name of the [recording] within a released data folder.
const recordingFile = "witnessed.json"

// A recording is what the users of a released version knew. Its keys were made for the test.
type recording struct {
	RootKey       string
	UserKey       string
	TOTP          string
	Token         string
	RevokedToken  string
	SpentEvidence string
	Backup        []byte
	// Objects and Records have the answers to GET, by path.
	Objects map[string]Object
	Records map[string]Object
}

const (
	alicesPassword = "correct horse battery"
	secretARN      = "arn:trustee::acme:secret/database"
)

// recordRelease uses every kind of stored data, and archives the data folder with a recording of the answers.
func recordRelease(t *testing.T, name string) {
	s := Start(t).Tenant()
	r := recording{RootKey: s.RootKey, Objects: map[string]Object{}, Records: map[string]Object{}}
	s.Create("roles", Object{"id": "secrets", "account_id": "acme", "access_policy": Allow("secret:Get")})
	r.UserKey = s.User("broker", "acme", "secrets account/acme").Key
	r.SpentEvidence = s.Attest(Healthy)
	createResources(s)
	r.TOTP = createAlice(s)
	r.Token = s.Assume(r.SpentEvidence).Text("token")
	r.RevokedToken = s.Session()
	s.Create("revocations", Object{"claim": "jti", "value": Claims(r.RevokedToken)["jti"], "reason": "lost"})
	decisions := []Answer{
		s.Evaluate(r.Token).Allowed(),
		s.Evaluate(r.Token, Object{"resource": "arn:trustee::other:kbs/key/k", "context": Object{"a": 1}}).Denied(),
	}
	// After these changes, explaining the decisions needs the old versions of the objects.
	s.Patch("/accounts/acme", Object{"guardrails": Deny("true", "kbs:Delete")})
	s.Patch("/roles/reader", Object{"access_policy": Allow("kbs:*")})

	for _, decision := range decisions {
		path := "/decisions/" + decision.Text("decision_id")
		r.Records[path] = s.Admin("GET", path, nil).Want(200).Body
	}
	for _, path := range []string{
		"/accounts", "/principals", "/roles/reader", "/resources", "/reference-sets", "/revocations", "/bindings",
		"/api-keys/broker-key", "/keys", "/.well-known/jwks.json",
	} {
		r.Objects[path] = s.Admin("GET", path, nil).Want(200).Body
	}
	r.Backup = downloadBackup(s)
	s.Close()
	NoError(t, os.WriteFile(s.Path(recordingFile), Must(strictjson.Marshal(r)), 0o600))
	archiveFolder(t, s.Path(), filepath.Join("testdata/released", name+".zip"))
}

func createResources(s *Server) {
	s.Create("reference-sets", Object{
		"id":         "images",
		"account_id": "acme",
		"releases":   []Object{{"name": "v1", "claims": Object{"measurement": []string{strings.Repeat("12", 48)}}}},
	})
	s.Create("resources", Object{
		"arn":          Key,
		"project":      "ml",
		"tags":         Object{"tier": "modèle"},
		"attributes":   Object{"size": 7},
		"policy":       `approved("images")`,
		"accept_risks": []string{"simulated"},
	})
	s.Create("resources", Object{"arn": secretARN})
	s.Admin("PUT", "/secrets/"+secretARN, Object{"value": "the secret"}).Want(204)
}

// createAlice creates a person with a group, a password and a second factor.
func createAlice(s *Server) (totpSecret string) {
	s.Create("principals", Object{"id": "ops", "account_id": "acme", "principal_type": "group"})
	s.Create("principals", Object{
		"id":             "alice",
		"account_id":     "acme",
		"principal_type": "human",
		"groups":         []string{"ops"},
		"labels":         Object{"a": "b"},
	})
	s.Admin("PUT", "/principals/alice/password", Object{"password": alicesPassword}).Want(204)
	login := s.Call("POST", "/auth/login", Object{"username": "alice", "password": alicesPassword}, "")
	token := login.Text("access_token")
	totpSecret = s.Call("POST", "/auth/totp", Object{"password": alicesPassword}, token).Text("secret")
	code := Must(totp.GenerateCode(totpSecret, s.Clock.Now()))
	s.Call("POST", "/auth/totp/confirm", Object{"totp": code}, token).Want(204)
	return totpSecret
}

// archiveFolder writes a new zip file, and refuses to replace one.
func archiveFolder(t *testing.T, folder, path string) {
	NoError(t, os.MkdirAll(filepath.Dir(path), 0o750))
	file := Must(os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600))
	archive := zip.NewWriter(file)
	NoError(t, archive.AddFS(os.DirFS(folder)))
	NoError(t, archive.Close())
	NoError(t, file.Close())
}

// includes reports whether got has all that want has. A later version may add fields.
func includes(got, want any) bool {
	switch want := want.(type) {
	case Object:
		fields, isObject := got.(Object)
		if !isObject {
			return false
		}
		for name, value := range want {
			if !includes(fields[name], value) {
				return false
			}
		}
		return true
	case []any:
		elements, _ := got.([]any)
		return slices.EqualFunc(elements, want, includes)
	default:
		return got == want
	}
}

// forgetCorrectedSteps drops the steps of a denial across accounts. They are computed when asked for, and the
// first release ran a role's policy before the resource's owner had admitted the session.
func forgetCorrectedSteps(answer Object) {
	if answer["code"] != "cross_account_denied" {
		return
	}
	explanation, _ := answer["explanation"].(Object)
	delete(explanation, "steps")
	delete(explanation, "way_out")
}

func TestWhatEachReleaseStoredOpensWhole(t *testing.T) {
	if *release != "" {
		recordRelease(t, *release)
	}
	released := Must(filepath.Glob("testdata/released/*.zip"))
	if len(released) == 0 {
		t.Fatal("there is no released data folder")
	}
	for _, path := range released {
		data := Must(os.ReadFile(path))
		folder := Must(zip.NewReader(bytes.NewReader(data), int64(len(data))))
		var r recording
		NoError(t, strictjson.UnmarshalOwn(Must(fs.ReadFile(folder, recordingFile)), &r))

		t.Run(filepath.Base(path)+"/folder", func(t *testing.T) {
			s := stoppedServerOn(t, folder, r)
			NoError(t, s.Restart())
			wantSameAnswers(t, s, r.Objects)
			wantSameAnswers(t, s, r.Records)
			wantSameCredentials(t, s, r)
			wantIntactAuditLog(t, s)
		})
		t.Run(filepath.Base(path)+"/backup", func(t *testing.T) {
			s := stoppedServerOn(t, folder, r)
			NoError(t, os.Remove(s.Path(server.DatabaseFile)))
			NoError(t, os.RemoveAll(s.Path(server.AuditDir)))
			NoError(t, os.RemoveAll(s.Path("audit-state")))
			NoError(t, restore(t, s, s.Config, r.Backup))
			NoError(t, s.Restart())
			wantSameAnswers(t, s, r.Objects)
			wantSameCredentials(t, s, r)
			wantIntactAuditLog(t, s)
		})
	}
}

// stoppedServerOn returns a server that will restart on a copy of a released data folder.
func stoppedServerOn(t *testing.T, folder fs.FS, r recording) *Server {
	s := Start(t)
	s.Close()
	s.RootKey = r.RootKey
	s.Config.Server.DataDir = t.TempDir()
	NoError(t, os.CopyFS(s.Path(), folder))
	return s
}

func wantSameAnswers(t *testing.T, s *Server, answers map[string]Object) {
	for path, want := range answers {
		forgetCorrectedSteps(want)
		got := s.Admin("GET", path, nil).Want(200)
		if !includes(got.Body, want) {
			t.Errorf("%s gives %s, and gave %v", path, got.Raw, want)
		}
	}
}

// wantSameCredentials checks that tokens, keys, secrets and passwords work, or are refused, as in the release.
func wantSameCredentials(t *testing.T, s *Server, r recording) {
	s.Evaluate(r.Token).Allowed()
	s.Evaluate(r.RevokedToken).Want(401, "revoked")
	s.Assume(r.SpentEvidence).Want(401, "already spent")

	minted := s.Call("POST", "/token", Object{"aud": "iam", "scopes": []string{"secret:Get"}}, r.UserKey)
	secret := s.Call("GET", "/secrets/"+secretARN, nil, minted.Text("access_token")).Text("value_base64")
	if secret != base64.StdEncoding.EncodeToString([]byte("the secret")) {
		t.Errorf("the secret has changed to %s", secret)
	}

	s.Clock.Advance(time.Minute)
	login := Object{"username": "alice", "password": alicesPassword}
	s.Call("POST", "/auth/login", login, "").Want(401, "one-time code")
	login["totp"] = Must(totp.GenerateCode(r.TOTP, s.Clock.Now()))
	s.Call("POST", "/auth/login", login, "").Want(200)
}

// wantIntactAuditLog stops the server, and verifies its log.
func wantIntactAuditLog(t *testing.T, s *Server) {
	s.Close()
	verified := Must(server.VerifyAudit(t.Context(), s.Config, audit.Verification{}))
	if len(verified.Faults) > 0 || verified.Records == 0 {
		t.Errorf("the audit log is damaged or empty: %+v", verified)
	}
}
