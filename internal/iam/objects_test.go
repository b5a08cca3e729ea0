package iam_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func wantJSON(t *testing.T, got any, want string) {
	t.Helper()
	if text := string(Must(json.Marshal(got))); text != want {
		t.Errorf("got %s, want %s", text, want)
	}
}

func TestEachKindFromCreationToDeletion(t *testing.T) {
	s := Start(t).Tenant()
	for kind, c := range map[string]struct {
		object Object
		id     string
	}{
		"account": {object: Object{}, id: `^acct-[0-9a-f-]{36}$`},
		"principal": {
			object: Object{"account_id": "acme", "principal_type": "Service"},
			id:     `^prn-[0-9a-f-]{36}$`,
		},
		"role": {
			object: Object{"description": nil, "access_policy": Object{"statements": []Object{{"effect": "Allow"}}}},
			id:     `^role-[0-9a-f-]{36}$`,
		},
		"resource": {
			object: Object{"owner_account_id": "acme", "resource_type": "kbs/key"},
			id:     `^arn:trustee::acme:kbs/key/res-[0-9a-f-]{36}$`,
		},
	} {
		c.object["labels"] = Object{"a": "<b>é\n"}
		c.object["created_by"] = "someone else"
		created := s.Create(kind+"s", c.object)
		object := created.Body[kind].(Object)
		if !regexp.MustCompile(c.id).MatchString(object["id"].(string)) || object["created_by"] != "root" {
			t.Errorf("the server did not set the id and created_by: %v", object)
		}
		path := "/" + kind + "s/" + object["id"].(string)
		s.Admin("POST", "/"+kind+"s", object).Want(409, "already exists")

		NoError(t, s.Restart())
		got := s.Admin("GET", path, nil).Want(200)
		wantJSON(t, got.Body, string(Must(json.Marshal(object))))
		stale := got.Header.Get("ETag")
		if stale != created.Header.Get("ETag") {
			t.Errorf("the ETag went from %s to %s", created.Header.Get("ETag"), stale)
		}

		s.Clock.Advance(time.Second)
		got.Body["name"] = "renamed"
		put := s.Admin("PUT", path, got.Body, "If-Match", stale).Want(200)
		if put.Body["name"] != "renamed" {
			t.Errorf("PUT did not rename the object: %s", put.Raw)
		}
		if put.Body["created_at"] != object["created_at"] || put.Body["updated_at"] == object["updated_at"] {
			t.Errorf("PUT must keep created_at, and move updated_at: %s", put.Raw)
		}
		for _, method := range []string{"PUT", "PATCH", "DELETE"} {
			s.Admin(method, path, put.Body, "If-Match", stale).Want(412, "has changed")
		}
		etags := `"0", ` + put.Header.Get("ETag")
		patched := s.Admin("PATCH", path, Object{"labels": Object{"a": nil, "c": "d"}}, "If-Match", etags).Want(200)
		wantJSON(t, []any{patched.Body["labels"], patched.Body["name"]}, `[{"c":"d"},"renamed"]`)

		s.Admin("DELETE", path, nil, "If-Match", "*").Want(204)
		for _, method := range []string{"GET", "PUT", "PATCH", "DELETE"} {
			s.Admin(method, path, Object{}).Want(404, "there is no "+kind)
		}
		for _, verb := range []string{"Create", "Update", "Delete"} {
			record := regexp.MustCompile(`"kind":"change".*"caller":"root".*(?i)"action":"iam:` + verb + kind +
				`".*"(before|after)":\{"id"`)
			if !record.MatchString(AuditText(s.Path())) {
				t.Errorf("no record of %s %s", verb, kind)
			}
		}
	}
}

// badRequests has on each line a method, a path, a body, the status of the refusal, and some text of it.
const badRequests = `POST /accounts {"id":"system"} 400 reserved
POST /accounts {"id":"a/b"} 400 letters, digits
POST /accounts {"namee":"x"} 400 did you mean "name"
POST /accounts {"labels":{"a":1}} 400 labels.a must be a string
POST /accounts null 400 must be an object
POST /principals {} 400 account_id is required
POST /principals {"account_id":"system"} 400 reserved
POST /principals {"account_id":"none"} 404 no account "none"
POST /principals {"account_id":"acme","principal_type":"runtme"} 400 did you mean "runtime"
POST /accounts/none/principals {} 404 no account "none"
POST /accounts/acme/principals {"account_id":"other"} 400 never moves
POST /roles {"id":"SystemAdmin"} 400 built-in
POST /roles {"account_id":"system"} 400 reserved
POST /roles {"accept_risks":["debgu"]} 400 did you mean "debug"
POST /roles {"max_duration_seconds":86401} 400 limit is 86400
POST /roles {"trust_policy":"env.measurment==1"} 400 trust_policy, line 1, column 5: unknown name
POST /roles {"access_policy":{"statements":[{"effect":"Allow","wen":"false"}]}} 400 access_policy: unknown member
POST /roles {"trust_policy":""} 400 is empty
POST /roles {"trust_policy":7} 400 expected an expression
POST /resources {} 400 needs an arn
POST /resources {"arn":"opaque"} 400 invalid ARN
POST /resources {"arn":"arn:trustee::none:kbs/k"} 404 no account
POST /resources {"arn":"arn:trustee::acme:kbs/k","owner_account_id":"other"} 400 the ARN makes it "acme"
POST /resources {"arn":"arn:trustee::acme:iam/role/reader"} 400 reserved
POST /resources {"arn":"arn:trustee::system:kbs/k"} 400 reserved
POST /resources {"owner_account_id":"acme","resource_type":"kbs","name":"a/b"} 400 the name holds
POST /resources {"arn":"arn:trustee::acme:kbs/k","policy":"1"} 400 policy, line 1
PATCH /roles/reader {"account_id":null} 400 never moves
PATCH /roles/reader {"id":"other"} 400 never changes
PATCH /roles/reader {"trust_polcy":null} 400 did you mean "trust_policy"
PATCH /roles/reader {"name":"half","access_policy":"env.x"} 400 unknown name
PATCH /roles/reader [] 400 must be an object
PUT /principals/vm {"account_id":"other"} 400 never moves
PATCH /principals/root {"enabled":false} 409 only administrator
DELETE /principals/root {} 409 used by api-key "key-root"
DELETE /accounts/acme {} 409 used by principal "vm"
GET /resources/arn:trustee::acme:kbs/%2A {} 400 invalid ARN
GET /roles/a%20b {} 404 no role
GET /roles?page_size=1001 {} 400 limit is 1000
GET /roles?page_size=0 {} 400 from 1 to
GET /roles?page_token=x {} 400 page_token
GET /roles?acount_id=acme {} 400 did you mean "account_id"
GET /roles?name=%zz {} 400 cannot be read`

func TestBadRequestsAreRefusedAndChangeNothing(t *testing.T) {
	s := Start(t).Tenant()
	for line := range strings.SplitSeq(badRequests, "\n") {
		var method, path, body string
		var status int
		Must(fmt.Sscan(line, &method, &path, &body, &status))
		says := strings.SplitN(line, " ", 5)[4]
		s.Admin(method, path, body).Want(status, says)

		// A caller who has not signed in learns nothing, unless the URL itself cannot be read.
		anonymousStatus := 401
		if strings.Contains(path, "%zz") {
			anonymousStatus = 400
		}
		s.Call(method, path, body, "").Want(anonymousStatus)
	}
	// The system account, root with its binding and key, and the tenant's three objects.
	const changesOfSetUp = 7
	if changes := countChanges(s); changes != changesOfSetUp {
		t.Errorf("%d changes were made, want only the %d of the set-up", changes, changesOfSetUp)
	}
}

func TestUpdatesNeverWiden(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/principals/vm", Object{"enabled": false, "attributes": Object{"values": Object{"a": 1, "b": 2}}})
	patched := s.Admin("PATCH", "/principals/vm", Object{"attributes": Object{"a": nil, "c": 3}})
	wantJSON(t, patched.Body["attributes"], `{"values":{"b":2,"c":3}}`)
	wantJSON(t, s.Admin("PUT", "/principals/vm", Object{}).Body["enabled"], "false")
	wantJSON(t, s.Admin("PUT", "/roles/reader", Object{}).Want(200, "allows nothing").Body["account_id"], `"acme"`)
	s.Create("roles", Object{"id": "global"})
	s.Admin("PATCH", "/roles/global", Object{"account_id": "acme"}).Want(400, "never moves")
}

func TestAnARNInAPathIsPlainOrEncoded(t *testing.T) {
	s := Start(t).Tenant()
	const name = "arn:trustee:eu:acme:kbs/key/é+?#"
	s.Create("resources", Object{"arn": name})
	for _, path := range []string{url.PathEscape(name), url.QueryEscape(name), "arn:trustee:eu:acme:kbs/key/é+%3F%23"} {
		wantJSON(t, s.Admin("GET", "/v1/resources/"+path, nil).Want(200).Body["arn"], `"`+name+`"`)
	}
	s.Admin("GET", "/resources/"+url.PathEscape(url.PathEscape(name)), nil).Want(400, "invalid ARN")
}

func TestAListIsFilteredAndPaged(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "acme2"})
	for i := range 7 {
		s.Create("roles", Object{
			"id":         fmt.Sprint("r", i),
			"account_id": []string{"acme", "acme2"}[i%2],
			"labels":     Object{"big": fmt.Sprint(i > 2)},
		})
	}
	for query, want := range map[string]string{
		"":                                 "r0 r1 r2 | r3 r4 r5 | r6 reader",
		"account_id=acme":                  "r0 r2 r4 | r6 reader",
		"account_id=acme2":                 "r1 r3 r5",
		"label=big%3Dtrue&account_id=acme": "r4 r6",
		"accept_risks=simulated":           "reader",
		"name=none":                        "",
	} {
		var got []string
		for token := ""; ; got = append(got, "|") {
			page := s.Admin("GET", "/roles?page_size=3&page_token="+token+"&"+query, nil)
			for _, role := range page.Want(200).Body["roles"].([]any) {
				got = append(got, role.(Object)["id"].(string))
			}
			token = page.Text("next_page_token")
			if token == "" {
				break
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q: got %v, want %s", query, got, want)
		}
	}
}

func TestConcurrentChangesLoseNoUpdateAndLeaveNoOrphan(t *testing.T) {
	s := Start(t).Tenant()
	admin := s.AdminToken()
	var wg sync.WaitGroup
	var created, deleted [10]int
	for i := range 10 {
		account := fmt.Sprint("a", i)
		s.Create("accounts", Object{"id": account})
		wg.Go(func() { s.Call("PATCH", "/accounts/acme", Object{"labels": Object{account: "x"}}, admin) })
		wg.Go(func() { created[i] = s.Call("POST", "/roles", Object{"account_id": account}, admin).Status })
		wg.Go(func() { deleted[i] = s.Call("DELETE", "/accounts/"+account, nil, admin).Status })
	}
	wg.Wait()
	for i := range 10 {
		outcome := fmt.Sprint(created[i], deleted[i])
		if outcome != "201 409" && outcome != "404 204" {
			t.Errorf("making a role while its account is deleted: %s", outcome)
		}
	}
	if labels := s.Admin("GET", "/accounts/acme", nil).Body["labels"].(Object); len(labels) != 10 {
		t.Errorf("patches were lost: %v", labels)
	}
}
