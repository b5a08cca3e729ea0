package httpapi_test

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const aws = "sts.amazonaws.com"

// exchange asks for a token exchange. pairs are the names and values of further form fields.
func exchange(s *Server, subject string, pairs ...string) Answer {
	form := url.Values{
		"grant_type":         {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"subject_token":      {subject},
		"subject_token_type": {"urn:ietf:params:oauth:token-type:jwt"},
	}
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	return s.Call("POST", "/oauth/token", form.Encode(), "")
}

func TestACloudTakesAnExchangedToken(t *testing.T) {
	s := Start(t).Tenant()
	s.Admin("PATCH", "/roles/reader", Object{"federated_audiences": []string{aws}}).Want(200, "without require_proof")
	session := exchange(s, s.Attest(Healthy),
		"subject_token_type", "urn:vouchsafe:token-type:attestation",
		"role_id", "reader",
		"client_id", "vm",
	).Text("access_token")
	s.Evaluate(session).Allowed()
	s.Clock.Advance(12 * time.Minute)
	token := exchange(s, session, "audience", aws).Text("access_token")

	provider := Must(oidc.NewProvider(t.Context(), s.URL))
	cloud := &oidc.Config{ClientID: aws, Now: s.Clock.Now, SupportedSigningAlgs: []string{oidc.RS256}}
	verified, err := provider.Verifier(cloud).Verify(t.Context(), token)
	NoError(t, err)
	if verified.Subject != "acme:reader:vm" || Claims(token)["measurement"] != strings.Repeat("12", 48) {
		t.Errorf("the token does not describe the guest: %v", Claims(token))
	}
	if left := verified.Expiry.Sub(s.Clock.Now()); left != 3*time.Minute {
		t.Errorf("the token must expire with its session, in 3 minutes, and has %v", left)
	}
	_, err = provider.Verifier(&oidc.Config{ClientID: "kbs", Now: s.Clock.Now}).Verify(t.Context(), session)
	NoError(t, err)

	s.Evaluate(token, Object{"audience": aws}).Want(401, "did not issue it")
	exchange(s, token, "audience", aws).Want(400, "invalid_request")
	exchange(s, session, "audience", "vault").Want(400, "invalid_target")
	exchange(s, session, "audience", aws, "resource", "https://other").Want(400, "invalid_target")
	exchange(s, session, "audience", aws, "actor_token", session).Want(400, "invalid_request")
	exchange(s, session, "grant_type", "password").Want(400, "unsupported_grant_type")
	exchange(s, s.AdminToken(), "audience", aws).Want(400, "invalid_token invalid_request")
	s.Patch("/roles/reader", Object{"require_proof": true})
	exchange(s, session, "audience", aws).Want(400, "invalid_dpop_proof")
	s.Patch("/roles/reader", Object{"require_proof": false, "trust_policy": "false"})
	exchange(s, session, "audience", aws).Want(400, "trust_denied invalid_request")
}

func TestIntrospectionAndRevocation(t *testing.T) {
	s := Start(t).Tenant()
	root := []string{"Authorization", "Basic " + base64.StdEncoding.EncodeToString([]byte("root:"+s.RootKey))}
	active := func(token, bearer string, headers ...string) bool {
		t.Helper()
		answer := s.Call("POST", "/oauth/introspect", "token="+token, bearer, headers...).Want(200)
		if answer.Body["active"] == false && len(answer.Body) != 1 {
			t.Errorf("the answer about an inactive token tells more than that: %s", answer.Raw)
		}
		return answer.Body["active"] == true
	}
	token := s.Session()
	stranger := s.Session(Object{"audience": "iam"})
	s.Call("POST", "/oauth/introspect", "token="+token, "").Want(401, "invalid_client")
	s.Call("POST", "/oauth/introspect", "client_secret=wrong&token="+token, "").Want(401, "invalid_client")
	if !active(token, "", root...) || !active(token, s.AdminToken()) {
		t.Error("an administrator cannot see the token")
	}
	if !active(token, token) {
		t.Error("a token cannot see itself")
	}
	if active(token, stranger) {
		t.Error("a stranger sees the token")
	}
	if active("junk", "", root...) {
		t.Error("junk is active")
	}
	s.Call("POST", "/oauth/revoke", "token="+token, "").Want(401, "invalid_client")
	s.Call("POST", "/oauth/revoke", "client_id=other&token="+token, "").Want(400, "unauthorized_client")
	s.Call("POST", "/oauth/revoke", "token="+token, stranger).Want(400, "unauthorized_client")
	s.Call("POST", "/oauth/revoke", "token=junk", "", root...).Want(200)
	s.Evaluate(token).Allowed()
	for _, revoke := range []func(token string) Answer{
		func(token string) Answer { return s.Call("POST", "/oauth/revoke", "token="+token, token) },
		func(token string) Answer { return s.Call("POST", "/oauth/revoke", "client_id=vm&token="+token, "") },
		func(token string) Answer { return s.Call("POST", "/oauth/revoke", "token="+token, "", root...) },
	} {
		token := s.Session()
		revoke(token).Want(200)
		revoke(token).Want(200)
		s.Evaluate(token).Want(401, "revoked")
		if active(token, "", root...) {
			t.Error("a revoked token is active")
		}
		s.Admin("GET", fmt.Sprint("/revocations/token~", Claims(token)["jti"]), nil).Want(200)
	}
	s.Patch("/roles/reader", Object{"trust_policy": "false"})
	if active(token, "", root...) {
		t.Error("a token that its role no longer admits is active")
	}
}

func keyOf(token string) string { return Must(jose.ParseJWS(token)).Header.KeyID }

func TestTheLifeOfAKey(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"max_duration_seconds": 86400})
	published := func(id string) bool {
		return strings.Contains(s.Call("GET", "/.well-known/jwks.json", nil, "").Raw, id)
	}
	retire := func(id string, force bool) Answer {
		return s.Admin("POST", "/keys/retire", Object{"kid": id, "force": force})
	}
	keys := s.Admin("POST", "/keys/rotate", Object{}).Want(200).Body["keys"].([]any)
	next := keys[2].(Object)["kid"].(string)
	s.Clock.Advance(15*time.Minute - time.Second)
	last := s.Session(Object{"requested_duration_seconds": 86400})
	if keyOf(last) == next || !published(next) {
		t.Fatal("the new key signs too early, or is not published")
	}
	retire(keyOf(last), true).Want(409, "signs now")
	s.Clock.Advance(24*time.Hour - time.Second)
	NoError(t, s.Restart())
	retire(keyOf(last), false).Want(409, "may be live")
	s.Evaluate(last).Allowed()
	if keyOf(s.Session()) != next || !published(keyOf(last)) {
		t.Error("the new key does not sign, or the old one has gone too early")
	}
	s.Clock.Advance(10 * time.Minute)
	if published(keyOf(last)) {
		t.Error("the old key is still published")
	}
	retire(keyOf(last), false).Want(200)

	leaked := s.Session()
	s.Evaluate(leaked).Allowed()
	s.Admin("POST", "/keys/rotate", Object{"delay_seconds": 0}).Want(200)
	retire(next, true).Want(200)
	s.Evaluate(leaked).Want(401, "retired")
	s.Evaluate(s.Session()).Allowed()
	s.Call("POST", "/keys/rotate", Object{}, s.Session(Object{"audience": "iam"})).Want(403)
}

func TestRotationUnderLoadFailsNoRequest(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	var load sync.WaitGroup
	var keys sync.Map
	done := make(chan struct{})
	for range 4 {
		load.Go(func() {
			previous := s.Session()
			for last := false; !last; { // one more round follows the last rotation
				select {
				case <-done:
					last = true
				default:
				}
				token := s.Session()
				s.Evaluate(previous).Allowed()
				s.Evaluate(token).Allowed()
				keys.Store(keyOf(token), true)
				previous = token
			}
		})
	}
	first := keyOf(s.Session())
	for delay := range 3 {
		s.Admin("POST", "/keys/rotate", Object{"delay_seconds": delay}).Want(200)
		s.Clock.Advance(2 * time.Second)
	}
	close(done)
	load.Wait()
	current := keyOf(s.Session())
	_, used := keys.Load(current)
	if !used || current == first {
		t.Error("the load never met the new key")
	}
}
