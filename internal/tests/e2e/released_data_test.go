package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/tests/compat"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// These are in testdata/released/objects.yaml.
const (
	northModel  = "arn:trustee::north:kbs/key/model"
	northShared = "arn:trustee::north:kbs/key/shared"
	northSecret = "arn:trustee::north:db/password"
)

const (
	keptPassword = "correct horse battery"
	keptSecret   = "sécret\x00\xff"
)

// TestReleasedDataSurvivesAnUpgrade lets each release fill a store. This build then takes that store over,
// and restores its backup into each kind of store.
func TestReleasedDataSurvivesAnUpgrade(t *testing.T) {
	t.Parallel()
	compat.ForEachRelease(t, func(t *testing.T, release compat.Release) {
		t.Run("bolt", func(t *testing.T) {
			testUpgrade(newInstallation(t, release), etcdtest.Start(t, 1)[0].URL)
		})
		t.Run("etcd", func(t *testing.T) {
			etcd := etcdtest.Start(t, 1)[0].URL
			testUpgrade(newInstallation(t, release).onEtcd(etcd, "/vouchsafe/"), etcd)
		})
	})
}

func testUpgrade(released installation, etcd string) {
	t := released.t
	stop := released.serve()
	released = released.asRoot()
	kept := fillInstallation(released)
	objects := readObjects(released)
	records := readRecords(released, kept.decisions)
	released.write("proof.json", released.run("audit prove "+kept.decisions[0]))
	released.write("checkpoint.txt", released.run("audit checkpoint"))
	released.run("backup online.gz")
	stop()
	released.run("backup stopped.gz --data data")
	upgraded := released.upgraded()

	checkStore := func(in installation) {
		wantNothingLost(in.t, objects, readObjects(in))
		checkManifests(in)
		kept.check(in)
	}
	t.Run("in place", func(t *testing.T) {
		in := upgraded.within(t)
		in.run("audit verify --checkpoint checkpoint.txt")
		stop := in.serve()
		wantNothingLost(t, records, readRecords(in, kept.decisions))
		checkStore(in)
		// The log goes on from the tree that the release signed.
		in.write("new-proof.json", in.run("audit prove "+kept.decisions[1]))
		stop()
		key := kept.auditKey
		in.run("audit check-proof proof.json --key "+key, kept.decisions[0])
		in.run("audit check-proof new-proof.json --key "+key, kept.decisions[1])
		in.run("audit verify --checkpoint checkpoint.txt --key " + key)
		in.run("db check")
		in.run("doctor")
	})
	for _, c := range []struct {
		name, backup string
		target       installation
	}{
		{"restored to bolt", "online.gz", upgraded.onBolt()},
		{"restored to etcd", "stopped.gz", upgraded.onEtcd(etcd, "/restored/")},
	} {
		t.Run(c.name, func(t *testing.T) {
			data := t.TempDir()
			in := c.target.within(t).with("VOUCHSAFE_DATA=" + data)
			in.run("restore " + c.backup)
			// The test's guests need their simulator, which is not part of a backup.
			NoError(t, os.CopyFS(data+"/simulator", os.DirFS(in.path("data/simulator"))))
			stop := in.serve()
			checkStore(in)
			stop()
			in.run("db check")
		})
	}
}

// credentials are what the users of an installation have been given.
type credentials struct {
	apiKey      string
	rotatedKey  string // the secret that apiKey has replaced, in its overlap
	disabledKey string
	totpSecret  string
	auditKey    string

	oldKeyToken  string // signed before the signing keys were rotated
	roleToken    string
	southToken   string
	appToken     string
	revokedToken string

	spentEvidence api.AssumeRoleRequest
	decisions     []string
}

// guestFlagsFor are the flags of a simulated guest whose measurement repeats one byte.
func guestFlagsFor(account, measurement string) string {
	const flags = " --role %s-reader --principal %s-vm --simulator data/simulator --measurement %s --duration 1h"
	return fmt.Sprintf(flags, account, account, strings.Repeat(measurement, 48))
}

func (in installation) roleToken(account string) string {
	in.t.Helper()
	return strings.TrimSpace(in.run("guest assume-role" + guestFlagsFor(account, "12")))
}

func (in installation) mint(credential, audience, scope string) string {
	in.t.Helper()
	request := api.TokenRequest{Audience: audience, Scopes: []string{scope}, TTLSeconds: 3600}
	return in.post("/token", credential, request)["access_token"].(string)
}

// fillInstallation stores some of everything, the way users do.
func fillInstallation(in installation) credentials {
	var c credentials
	in.run("apply -f examples")
	in.run("apply -f objects.yaml")
	in.write("secret", keptSecret)
	in.run("secret put " + northSecret + " -f secret")
	in.run("collateral import vcek.der")

	const newKey = "api-key create --principal north-app --scopes kbs:GetKey,secret:Get --expires-at 24h "
	c.rotatedKey = in.json(newKey + "app-key")["secret"].(string)
	c.apiKey = in.json("api-key rotate app-key")["secret"].(string)
	c.disabledKey = in.json(newKey + "disabled-key --enabled=false")["secret"].(string)
	c.totpSecret = addPeople(in)

	c.oldKeyToken = in.roleToken("north")
	in.run("keys rotate --after 0")
	in.run("keys rotate --after 24h")
	c.roleToken = in.roleToken("north")
	c.southToken = in.roleToken("south")
	c.appToken = in.mint(c.apiKey, "kbs", "kbs:GetKey")
	c.spentEvidence = freshEvidence(in)
	in.post("/sts/assume-role", "", c.spentEvidence)

	c.revokedToken = in.roleToken("north")
	in.run("revoke token " + c.revokedToken + " --reason lost")
	in.run("revoke measurement " + strings.Repeat("56", 48) + " --account north")
	in.run("revoke principal north-gone")

	// Explaining these decisions needs the role as it was before the last change.
	in.run("role update north-reader --access-policy true")
	c.decisions = []string{
		in.decides(c.roleToken, "kbs:GetKey", "arn:trustee::north:kbs/key/unregistered", ""),
		in.decides(c.roleToken, "kbs:Delete", northModel, api.GuardrailDenied),
		in.decides(c.southToken, "kbs:GetKey", northShared, ""),
		in.decides(c.appToken, "kbs:GetKey", northModel, ""),
	}
	in.run("apply -f objects.yaml")
	in.write("exported.yaml", in.run("export"))
	c.auditKey = strings.TrimSpace(in.run("audit checkpoint --key"))
	return c
}

// addPeople signs alice in and gives her a second factor, whose secret it returns. It locks carol out.
func addPeople(in installation) string {
	in.typing(keptPassword).run("principal set-password alice")
	in.typing(keptPassword).run("principal set-password carol")
	in.signedIn().typing(keptPassword).run("login alice")
	alice := strings.TrimSpace(in.signedIn().run("token"))
	secret := in.post("/auth/totp", alice, object{"password": keptPassword})["secret"].(string)
	confirm := apiclient.Call{
		Method: http.MethodPost,
		Path:   "/auth/totp/confirm",
		Bearer: alice,
		Body:   object{"totp": Must(totp.GenerateCode(secret, time.Now()))},
	}
	NoError(in.t, in.client().Do(in.t.Context(), confirm))
	guess := object{"username": "carol", "password": "not her password"}
	for range 10 {
		in.refuses("/auth/login", "", guess, api.Unauthenticated, "wrong")
	}
	return secret
}

func freshEvidence(in installation) api.AssumeRoleRequest {
	nonce := in.post("/sts/challenge", "", nil)["nonce"].(string)
	guest := launchGuest(in.path("data/simulator"), servertest.Healthy)
	return northRequest(attestationToken(guest, nonceData(nonce)))
}

func northRequest(attestation string) api.AssumeRoleRequest {
	return api.AssumeRoleRequest{PrincipalID: "north-vm", RoleID: "north-reader", AttestationToken: attestation}
}

// check uses an installation that fillInstallation has filled: what worked still works, and what was refused still is.
func (c credentials) check(in installation) {
	c.checkTokens(in)
	c.checkGuests(in)
	c.checkSigningIn(in)
	checkWrites(in)
}

func (c credentials) checkTokens(in installation) {
	for _, token := range []string{c.oldKeyToken, c.roleToken, c.appToken} {
		in.decides(token, "kbs:GetKey", northModel, "")
	}
	in.decides(c.roleToken, "kbs:GetKey", northShared, api.AccessDenied)
	in.decides(c.roleToken, "kbs:Delete", northModel, api.GuardrailDenied)
	in.decides(c.southToken, "kbs:GetKey", northShared, "")
	in.decides(c.southToken, "kbs:GetKey", northModel, api.CrossAccountDenied)
	in.refuses("/authz/evaluate", "", getKeyRequest(c.revokedToken, northModel), api.Revoked, "revoked")

	url := "http://" + in.address + "/authz/forward"
	forwarded := Must(http.NewRequestWithContext(in.t.Context(), http.MethodGet, url, nil))
	forwarded.Header.Set("Authorization", "Bearer "+c.roleToken)
	forwarded.Header.Set("X-Forwarded-Method", http.MethodGet)
	forwarded.Header.Set("X-Forwarded-Host", "models.example")
	forwarded.Header.Set("X-Forwarded-Uri", "/keys/model")
	answer, err := http.DefaultClient.Do(forwarded)
	NoError(in.t, err)
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		in.t.Errorf("the forward rule gives %s", answer.Status)
	}
}

func (c credentials) checkGuests(in installation) {
	in.refuses("/sts/assume-role", "", c.spentEvidence, api.AttestationInvalid, "already spent")
	in.exits(1, "guest assume-role"+guestFlagsFor("north", "34"), string(api.TrustDenied))
	in.exits(1, "guest assume-role"+guestFlagsFor("north", "56"), string(api.Revoked))
	if got := in.run("secret get " + northSecret + guestFlagsFor("north", "12")); got != keptSecret {
		in.t.Errorf("a guest gets the secret %q", got)
	}
	verdict := in.issuer.Sign(EAR(time.Now(), object{"nonce": in.post("/sts/challenge", "", nil)["nonce"]}))
	in.post("/sts/assume-role", "", northRequest(verdict))
}

func (c credentials) checkSigningIn(in installation) {
	for _, key := range []string{c.apiKey, c.rotatedKey} {
		if got := in.with("VOUCHSAFE_API_KEY=" + key).run("secret get " + northSecret); got != keptSecret {
			in.t.Errorf("a service gets the secret %q", got)
		}
	}
	request := api.TokenRequest{Audience: "kbs", Scopes: []string{"kbs:GetKey"}}
	in.refuses("/token", c.disabledKey, request, api.Unauthenticated, "disabled")

	in.signedIn().run("role get north-reader")
	login := object{"username": "alice", "password": keptPassword}
	in.refuses("/auth/login", "", login, api.Unauthenticated, "one-time code")
	// Enrolling may have used up the present code.
	login["totp"] = Must(totp.GenerateCode(c.totpSecret, time.Now().Add(30*time.Second)))
	in.post("/auth/login", "", login)
	in.refuses("/auth/login", "", object{"username": "carol", "password": keptPassword}, api.RateLimited, "locked")

	identity := in.issuer.Sign(object{
		"iss": "https://login.example", "sub": "248289761001", "aud": "vouchsafe",
		"iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
	})
	in.with("VOUCHSAFE_API_KEY="+identity).run("me show", `"alice"`)
}

// checkWrites needs the indexes that the store keeps beside the objects.
func checkWrites(in installation) {
	in.exits(1, "reference-set delete north-images", "north-")
	in.exits(1, "role delete north-secrets", "ops-secrets")
	in.exits(1, "reference-set create --account north --name images", "images")
	in.run("binding delete ops-secrets")
	in.run("role delete north-secrets")
	in.run("reference-set retire-release north-images current")
	in.exits(1, "guest assume-role"+guestFlagsFor("north", "12"), string(api.TrustDenied))
}

// checkManifests applies the files that made the objects, and their export. None may change anything.
func checkManifests(in installation) {
	in.run("policy test examples")
	for _, manifest := range []string{"examples", "objects.yaml", "exported.yaml"} {
		plan := in.json("apply -f " + manifest)
		if len(plan["changes"].([]any)) > 0 {
			in.t.Errorf("applying %s again changes %v", manifest, plan["changes"])
		}
	}
}
