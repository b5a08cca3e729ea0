package auditquery_test

import (
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Each tenant marks what is its own, so that a test can look for that in all that the other is shown.
const (
	acmesMark  = "acmes-private"
	othersMark = "others-private"
	sharedKey  = "arn:trustee::acme:kbs/key/shared"
)

// crossingRequests makes requests of every kind between the two tenants.
// It returns the id of one release of sharedKey.
func crossingRequests(s tenants) string {
	s.Create("resources", Object{
		"arn": sharedKey, "project": acmesMark + "-project", "accept_risks": []string{"simulated"},
		"tags": Object{"customer": acmesMark + "-tag"}, "attributes": Object{"bucket": acmesMark + "-attribute"},
		"policy": policy(
			statement(acmesMark+"-allow", "Allow", `principal.account == "other"`),
			statement(acmesMark+"-deny", "Deny", `request.action == "kbs:Delete"`),
		),
	})
	s.Create("roles", Object{
		"id": "visitor", "account_id": "other", "accept_risks": []string{"simulated"},
		"trust_policy":  policy(statement(othersMark+"-trust", "Allow", `principal.account == "other"`)),
		"access_policy": policy(statement(othersMark+"-access", "Allow", "true")),
	})
	s.Create("principals", Object{
		"id": "bob", "account_id": "other", "principal_type": "service",
		"name": othersMark + "-name", "attributes": Object{"level": othersMark + "-attribute"},
	})
	scopes := []string{"iam", "kbs:GetKey", othersMark + ":Scope"}
	key := s.Create("api-keys", Object{"id": othersMark + "-key", "principal_id": "bob", "scopes": scopes})
	secret, _ := key.Body["secret"].(string)
	bob := s.Call("POST", "/token", Object{"aud": "iam", "scopes": scopes}, secret).Text("access_token")
	broker := s.User(acmesMark+"-broker", "acme", "KeyBroker account/acme")

	token := s.Session(Object{
		"role_id": "visitor", "principal_id": "bob", "bearer": bob,
		"session_name": othersMark + "-session", "context": Object{"job": othersMark + "-context"},
	})
	ask := Object{"resource": sharedKey, "bearer": broker.Token()}
	released := s.Evaluate(token, ask).Allowed().Text("decision_id")
	s.Evaluate(token, Object{"resource": sharedKey}).Allowed()
	s.Evaluate(token, ask, Object{"action": "kbs:Delete"}).Denied("resource_denied")
	s.Evaluate(bob, ask, Object{"audience": "iam"}).Denied()
	s.Evaluate("", ask, Object{"principal_id": "bob"}).Denied()
	s.other.Do("GET /reach/" + sharedKey).Want(403)
	s.Call("GET", "/reach/"+sharedKey, nil, bob).Want(403)
	s.Admin("DELETE", "/api-keys/"+othersMark+"-key", nil).Want(204)
	s.Evaluate(bob, ask, Object{"audience": "iam"}).Want(401, othersMark+"-key")
	return released
}

// everythingShown returns every record that a reader can find, with its explanation and its proof,
// and the summaries.
func everythingShown(t *testing.T, reader *User) string {
	var shown []string
	for _, path := range []string{"/audit?page_size=1000", "/denials", "/overview"} {
		shown = append(shown, reader.Do("GET "+path).Want(200).Raw)
	}
	key := decode[audit.Checkpoints](reader.Do("GET /audit/checkpoints")).Key
	for _, r := range search(reader, "kind=assume-role,evaluate,authorize&page_size=1000") {
		if r.Action == sts.ActionReadAudit {
			continue
		}
		answer := reader.Do("GET /decisions/" + r.ID + "/proof")
		proof := decode[audit.Proof](answer)
		proven := Must(proof.Check(key))
		sameRecord := proven.ID == r.ID && proven.Time.Equal(r.Time)
		sameDecision := proven.Allowed == r.Allowed && proven.Resource == r.Resource
		if !sameRecord || !sameDecision {
			t.Errorf("the proof of %+v is of %+v", r, proven)
		}
		shown = append(shown, answer.Raw, reader.Do("GET /decisions/"+r.ID).Want(200).Raw)
	}
	return strings.Join(shown, "\n")
}

func TestNoReportShowsWhatIsAnotherTenants(t *testing.T) {
	s := startTenants(t)
	crossingRequests(s)
	for _, c := range []struct {
		reader       *User
		own, foreign string
	}{
		{reader: s.acme, own: acmesMark, foreign: othersMark},
		{reader: s.other, own: othersMark, foreign: acmesMark},
	} {
		shown := everythingShown(t, c.reader)
		if !strings.Contains(shown, c.own) {
			t.Errorf("%s is not shown what is its own", c.reader.ID)
		}
		if at := strings.Index(shown, c.foreign); at >= 0 {
			t.Errorf("%s is shown what is the other tenant's: …%.400s", c.reader.ID, shown[max(at-200, 0):])
		}
	}
	revocation := Object{"account_id": "acme", "claim": "measurement", "value": digest(0x12)}
	preview := s.acme.Do("POST /revocations/preview", revocation)
	answer := preview.Want(200)
	wantText(t, answer, `"principal":"bob"`)
	wantNoText(t, answer, othersMark)
}

func TestAnExtractProvesWhichWorkloadGotTheKey(t *testing.T) {
	s := startTenants(t)
	released := crossingRequests(s)
	before := outcomes(search(s.acme, "kind=evaluate"))
	proof := decode[audit.Proof](s.acme.Do("GET /decisions/" + released + "/proof"))
	proven := Must(proof.Check(proof.Key))
	if proof.ExtractedAt().IsZero() || proven.Principal != "bob" || proven.Env.Measurement != digest(0x12) {
		t.Errorf("the owner's proof must be an extract with the principal and its measurement: %s", proof.Record)
	}
	if after := outcomes(search(s.acme, "kind=evaluate")); after != before {
		t.Errorf("a search found %q, and after the proof finds %q", before, after)
	}

	original := decode[audit.Proof](s.Admin("GET", "/decisions/"+released+"/proof", nil))
	if !original.ExtractedAt().IsZero() || !strings.Contains(original.Record, `"salt":`) {
		t.Errorf("the operator's proof must be of the original, salted line: %s", original.Record)
	}
	own := decode[audit.Proof](s.acme.Do("GET " + pathOf(s.Evaluate(s.Session())) + "/proof"))
	if !own.ExtractedAt().IsZero() || len(own.Supporting) != 1 {
		t.Errorf("within one account, a proof must be of the original line and its attestation: %s", own.Record)
	}
}

func TestAProofDoesNotTellWhetherAnARNIsRegistered(t *testing.T) {
	s := startTenants(t)
	s.Create("resources", Object{"arn": Key})
	for _, name := range []string{Key, Key + "-unregistered"} {
		refusal := s.other.Do("GET /reach/" + name).Want(403)
		proof := s.other.Do("GET " + pathOf(refusal) + "/proof").Want(200)
		wantText(t, proof, "extracted_at")
		wantNoText(t, proof, "facts")
	}
}

func TestAProofLeavesOutTheKeyOfAnotherTenantsBroker(t *testing.T) {
	s := startTenants(t)
	broker := s.User("shared-broker", "other", "KeyBroker system")
	decision := s.Evaluate(s.Session(), Object{"bearer": broker.Token()}).Allowed()
	proof := s.acme.Do("GET " + pathOf(decision) + "/proof").Want(200)
	wantText(t, proof, "shared-broker")
	wantNoText(t, proof, "shared-broker-key")
}

// A right guess of a hidden value and a wrong one get the same answer, token included.
func TestNoFilterTestsWhatIsHidden(t *testing.T) {
	s := startTenants(t)
	crossingRequests(s)
	for _, c := range []struct {
		reader *User
		filter string
		hidden string
	}{
		{reader: s.other, filter: "search", hidden: acmesMark},
		{reader: s.other, filter: "principal", hidden: acmesMark + "-broker"},
		{reader: s.other, filter: "api_key", hidden: acmesMark + "-broker-key"},
		{reader: s.acme, filter: "search", hidden: othersMark},
		{reader: s.acme, filter: "api_key", hidden: othersMark + "-key"},
		{reader: s.acme, filter: "principal", hidden: "other/" + othersMark + "-name"},
		{reader: s.acme, filter: "search", hidden: "the token is not valid"},
	} {
		query := "/audit?page_size=1&" + c.filter + "=" + url.QueryEscape(c.hidden)
		if len(decode[auditquery.Records](s.Admin("GET", query, nil)).Records) == 0 {
			t.Errorf("%s matches nothing even for the operator", query)
		}
		right := c.reader.Do("GET " + query).Want(200).Raw
		wrong := c.reader.Do("GET " + query + "x").Want(200).Raw
		if right != wrong {
			t.Errorf("%s as %s: %s, and with a wrong guess %s", query, c.reader.ID, right, wrong)
		}
	}
}

func TestNamingAPrincipalRevealsNothingOfIt(t *testing.T) {
	s := startTenants(t)
	s.Create("principals", Object{"id": "retired", "account_id": "acme", "enabled": false})
	var shown []string
	for _, id := range []string{"vm", "retired"} {
		ask := Object{"principal_id": id, "action": "kbs:GetKey", "resource": "arn:trustee::other:kbs/key/k"}
		d := decode[auditquery.Decision](s.other.Do("GET " + pathOf(s.other.Do("POST /authz/evaluate", ask).Denied())))
		d.ID = ""
		d.RequestID = ""
		d.CallerTokenID = ""
		text := fmt.Sprintf("%+v %+v", d.Record, *d.Explanation.Decisive())
		shown = append(shown, strings.ReplaceAll(text, id, "ID"))
	}
	if shown[0] != shown[1] || strings.Contains(shown[0], "acme") {
		t.Errorf("an enabled principal: %s\na disabled one:      %s", shown[0], shown[1])
	}
	if got := outcomes(search(s.other, "account=acme")); got != "" {
		t.Errorf("a filter by the principal's account finds %q", got)
	}
}

func TestSearchFindsTextThatALineLeavesToAnEarlierOne(t *testing.T) {
	s := startTenants(t)
	s.Evaluate(s.Session()).Allowed()
	got := outcomes(search(s.acme, "kind=assume-role,evaluate&search="+digest(0x12)))
	if got != "evaluate, assume-role" {
		t.Errorf("a search for the measurement finds %q", got)
	}
}

func TestFiltersTakeQualifiedNames(t *testing.T) {
	s := startTenants(t)
	s.Patch("/principals/vm", Object{"name": "inference"})
	s.Patch("/roles/reader", Object{"name": "Key reader"})
	s.Session()
	for query, want := range map[string]string{
		"principal=acme/inference": "assume-role",
		"principal=acme/vm":        "assume-role",
		"role=acme/Key+reader":     "assume-role",
		"principal=other/vm":       "",
		"role=acme/nothing":        "",
	} {
		if got := outcomes(search(s.acme, query)); got != want {
			t.Errorf("%s finds %q, want %q", query, got, want)
		}
	}
}

// Whoever adds a field to a record must decide, in [sts.Authority.View], which accounts see it.
func TestEveryFieldOfARecordHasItsReaders(t *testing.T) {
	decided := strings.Fields(`
		ID Time Kind RequestID SourceIP Principal Role RoleAccount TokenID Action Resource Proven Allowed Code
		Risks About Env Shown Context Before After Audience IssuedAt Authenticated Unscoped
		KeyBound ShownKeyBound VouchedIn ShownVouchedIn Plaintext ProfileHidden

		Caller CallerTokenID CallerAPIKeyID CallerAccount CallerRole Account Binding Bindings Statement SessionName
		Epoch APIKeyID Reason Detail Revision Facts Session Scopes`)
	for _, record := range []reflect.Type{reflect.TypeFor[sts.Record](), reflect.TypeFor[sts.SessionFacts]()} {
		for _, field := range reflect.VisibleFields(record) {
			if field.IsExported() && !slices.Contains(decided, field.Name) {
				t.Errorf("%s.%s is shown to every party; hide it in View if it must not be, and list it here",
					record, field.Name)
			}
		}
	}
}
