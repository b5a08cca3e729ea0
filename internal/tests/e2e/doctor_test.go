package e2e

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	northKeys    = "arn:trustee::north:kbs/key/"
	sharedSecret = "arn:trustee::north:db/shared"
)

// TestDoctorNamesWhatAnUpgradeChanges lets the first release store deliberate sharing. The doctor must name
// each object that changes, and no other. Its edit must then bring the sharing back, and silence it.
func TestDoctorNamesWhatAnUpgradeChanges(t *testing.T) {
	t.Parallel()
	first := compat.Releases[0]
	t.Run("bolt", func(t *testing.T) {
		t.Parallel()
		testDoctor(newInstallation(t, first))
	})
	t.Run("etcd", func(t *testing.T) {
		t.Parallel()
		testDoctor(newInstallation(t, first).onEtcd(etcdtest.Start(t, 1)[0].URL, "/vouchsafe/"))
	})
}

// A correctedObject is one that the doctor must name.
type correctedObject struct {
	id, says string
	// works makes a request that the first release allowed and this build denies. It is nil if there is none.
	works func() bool
	// fix does what the finding says.
	fix func(server.Finding)
}

func testDoctor(released installation) {
	t := released.t
	stop := released.serve()
	released = released.asRoot()
	site := fillWithSharing(released)
	corrected := site.correctedObjects()
	wantWorking := func(want bool, when string) {
		t.Helper()
		for _, c := range corrected {
			if c.works != nil && c.works() != want {
				t.Errorf("%s, the request that depends on %s is allowed: %v", when, c.id, !want)
			}
		}
	}
	wantWorking(true, "with the first release")

	findings := site.findings()
	stop()
	if got := site.findings(); fmt.Sprint(texts(got)) != fmt.Sprint(texts(findings)) {
		t.Errorf("with the server stopped, the doctor says %q, and before %q", texts(got), texts(findings))
	}
	stop = site.serve()
	defer stop()
	site.run("doctor", `issuer "trustee": an SNP minimum is set`, `role "by-project", trust_policy: `, "--label")
	wantWorking(false, "after the upgrade")

	if len(findings) != len(corrected) {
		t.Errorf("want %d findings, got:\n%s", len(corrected), strings.Join(texts(findings), "\n"))
	}
	for _, c := range corrected {
		i := slices.IndexFunc(findings, func(f server.Finding) bool { return f.Object.ID == c.id })
		if i < 0 || !strings.Contains(findings[i].Finding, c.says) {
			t.Fatalf("no finding about %s says %q:\n%s", c.id, c.says, strings.Join(texts(findings), "\n"))
		}
		c.fix(findings[i])
	}
	wantWorking(true, "after the edits")
	if left := site.findings(); len(left) > 0 {
		t.Errorf("after the edits, the doctor says:\n%s", strings.Join(texts(left), "\n"))
	}
	site.run("doctor", "left out for their label upgrade=reviewed: 3")
}

func texts(findings []server.Finding) []string {
	var all []string
	for _, f := range findings {
		all = append(all, f.Finding)
	}
	return all
}

// A sharingSite has the objects of testdata/released/sharing.yaml, and runs this build's commands.
type sharingSite struct {
	installation

	// keys has an API key of each service.
	keys map[string]string
	// memberToken was issued by the first release, before the member's group was revoked.
	memberToken string
}

func fillWithSharing(released installation) sharingSite {
	manifest := string(Must(os.ReadFile("testdata/released/sharing.yaml")))
	released.write("sharing.yaml", strings.ReplaceAll(manifest, "MEASUREMENT", healthyMeasurement))
	released.run("apply -f sharing.yaml")
	released.write("secret", "the secret")
	released.run("secret put " + sharedSecret + " -f secret")
	released.run("secret put arn:trustee::north:db/same-private -f secret")
	site := sharingSite{installation: released.upgraded(), keys: map[string]string{}}
	const services = "north-app north-member north-watched south-app south-asserter south-broker east-app"
	for id := range strings.FieldsSeq(services) {
		site.keys[id] = released.json("api-key create --scopes iam,kbs:GetKey --principal " + id)["secret"].(string)
	}
	site.memberToken = site.mint(site.keys["north-member"], "kbs", "kbs:GetKey")
	released.run("revocation create of-group --claim principal --value north-ops")
	released.run("revocation create same-of-one --claim principal --value south-app")
	return site
}

// findings returns those about objects. All must be warnings.
func (s sharingSite) findings() []server.Finding {
	var printed struct {
		Findings []server.Finding `json:"findings"`
	}
	NoError(s.t, strictjson.UnmarshalOwn([]byte(s.run("doctor --json")), &printed))
	return slices.DeleteFunc(printed.Findings, func(f server.Finding) bool {
		if f.Object != nil && f.Level != server.LevelWarning {
			s.t.Errorf("this is no warning: %v", f)
		}
		return f.Object == nil
	})
}

func (s sharingSite) correctedObjects() []correctedObject {
	guest := func() string { return s.guestToken("same-south-guest", "south-vm") }
	gets := func(token func() string, name string) func() bool {
		return func() bool { return s.allows(token(), "kbs:GetKey", northKeys+name) }
	}
	assumes := func(principal, role string) func() string {
		return func() string { return s.assume(principal, object{"role_id": role}) }
	}
	vouched := func(voucher string, attestation func() string) func() string {
		return func() string {
			request := object{"role_id": "same-south-guest", "principal_id": "south-vm"}
			request["attestation_token"] = attestation()
			return s.assume(voucher, request)
		}
	}
	bare := func() string { return servertest.Bare(object{"measurement": healthyMeasurement}) }
	relayed := func() string {
		key := Must(jose.GenerateKey(jose.ES256)).Public.ForEncryption().JWK()
		return s.issuer.Sign(EAR(time.Now(), object{"nonce": "the broker's", "tee-pubkey": key}))
	}
	watched := func() string { return s.mint(s.keys["north-watched"], "kbs", "kbs:GetKey") }
	member := func() string { return s.memberToken }

	getsSecret := func() bool { return s.allows(guest(), "secret:Get", sharedSecret) }
	pinnedByAttribute := func() bool { return s.guestToken("by-attribute", "north-vm") != "" }
	viaRole := gets(assumes("north-app", "same-south-for-north"), "via-role")
	keepingEast := func(f server.Finding) {
		s.naming("")(f)
		s.decides(assumes("east-app", "by-id")(), "kbs:GetKey", northKeys+"any", "")
	}
	markRelease := s.editing(func(set object) { set["releases"].([]any)[0].(object)["measures_kernel"] = true })
	acceptPlaintext := s.editing(func(r object) { r["accept_risks"] = append(r["accept_risks"].([]any), "plaintext") })
	guardApproval := s.editing(func(b object) { b["when"] = "has(env.measurement) && " + b["when"].(string) })

	return []correctedObject{
		{"by-project", "no longer admits other", gets(assumes("south-app", "by-project"), "any"), s.naming("south")},
		{"by-id", `names account "east"`, nil, keepingEast},
		{"by-free-id", `"successor" is free`, nil, s.naming("")},
		{"by-attribute", "no longer counts", pinnedByAttribute, s.naming("north")},
		{"by-hex", "as decimal", nil, s.label},
		{"assumed-admin", "now end with its token", nil, s.label},
		{"firmware", "measures_kernel", nil, markRelease},
		{northKeys + "by-action", `add "accounts"`, gets(guest, "by-action"), s.naming("south")},
		{northKeys + "by-prefix", `["north", "south"]`, gets(guest, "by-prefix"), s.naming("")},
		{northKeys + "via-role", "same-south-for-north", viaRole, s.naming("")},
		{northKeys + "asserted", "bare claims", gets(vouched("south-asserter", bare), "asserted"), s.bind},
		{northKeys + "relayed", "unfresh", gets(vouched("south-broker", relayed), "relayed"), s.bind},
		{sharedSecret, `add "plaintext"`, getsSecret, acceptPlaintext},
		{"to-east", `administrators of account "east"`, nil, s.label},
		{"when-approved", "write has(env.measurement) && approved(…)", gets(watched, "any"), guardApproval},
		{"of-group", "delete it", gets(member, "any"), func(server.Finding) { s.run("revocation delete of-group") }},
	}
}

// assume returns a role token, or "" if that is refused. The caller, if any, shows a token of its own.
func (s sharingSite) assume(caller string, request object) string {
	var bearer string
	if caller != "" {
		bearer = s.mint(s.keys[caller], "iam", "iam")
	}
	answer, _ := s.call(http.MethodPost, "/sts/assume-role", bearer, request)
	token, _ := answer["token"].(string)
	return token
}

// guestToken returns the role token of a simulated guest that binds no key, or "" if that is refused.
func (s sharingSite) guestToken(role, principal string) string {
	spec := servertest.Healthy
	spec.RTMRs[1] = spec.Measurement
	guest := launchGuest(s.path("data/simulator"), spec)
	nonce := s.post("/sts/challenge", "", nil)["nonce"].(string)
	token := attestationToken(guest, nonceData(nonce))
	return s.assume("", object{"role_id": role, "principal_id": principal, "attestation_token": token})
}

func (s sharingSite) allows(token, action, resource string) bool {
	request := object{"token": token, "action": action, "resource": resource}
	answer, _ := s.call(http.MethodPost, "/authz/evaluate", "", request)
	return answer["allowed"] == true
}

// editing returns a fix that changes the finding's object.
func (s sharingSite) editing(change func(object)) func(server.Finding) {
	return func(f server.Finding) {
		stored := s.json(f.Object.Kind + " get " + f.Object.ID)
		change(stored)
		path := "/" + f.Object.Kind + "s/" + f.Object.ID
		_, err := s.call(http.MethodPut, path, strings.TrimSpace(s.run("token")), stored)
		NoError(s.t, err)
	}
}

var (
	suggestedCondition = regexp.MustCompile(`write (principal\.account in .*? && \(…\))`)
	suggestedList      = regexp.MustCompile(`add "accounts": (\[.*?\])`)
	suggestedBinding   = regexp.MustCompile(`principal "(.*?)".* bind (\w+) to it with the scope (\S+)`)
)

// naming returns a fix that copies the finding's own edit into the policy, with an account for its placeholder.
func (s sharingSite) naming(account string) func(server.Finding) {
	return func(f server.Finding) {
		text := strings.ReplaceAll(f.Finding, "<account>", account)
		field, _, isStatement := strings.Cut(f.Object.Where, ".")
		s.editing(func(o object) {
			if !isStatement {
				o[field] = strings.Replace(suggestedCondition.FindStringSubmatch(text)[1], "…", o[field].(string), 1)
				return
			}
			var accounts []string
			NoError(s.t, strictjson.Unmarshal([]byte(suggestedList.FindStringSubmatch(text)[1]), &accounts))
			o[field].(object)["statements"].([]any)[0].(object)["accounts"] = accounts
		})(f)
	}
}

func (s sharingSite) bind(f server.Finding) {
	parts := suggestedBinding.FindStringSubmatch(f.Finding)
	s.run("binding create --principal " + parts[1] + " --role " + parts[2] + " --scope " + parts[3])
}

func (s sharingSite) label(f server.Finding) {
	s.run(f.Object.Kind + " update " + f.Object.ID + " --label upgrade=reviewed")
}
