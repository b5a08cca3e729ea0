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

func exchange(s *Server, subject string, pairs ...string) Answer {
	form := url.Values{"grant_type": {"urn:ietf:params:oauth:grant-type:token-exchange"}, "subject_token": {subject}, "subject_token_type": {"urn:ietf:params:oauth:token-type:jwt"}}
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	return s.Call("POST", "/oauth/token", form.Encode(), "")
}

func TestACloudTakesAnExchangedToken(t *testing.T) {
	s := Start(t).Tenant()
	s.Admin("PATCH", "/roles/reader", Object{"federated_audiences": []string{aws}}).Want(200, "without require_proof")
	session := exchange(s, s.Attest(Healthy), "subject_token_type", "urn:vouchsafe:token-type:attestation", "role_id", "reader", "client_id", "vm").Text("access_token")
	s.Evaluate(session).Allowed()
	s.Clock.Advance(12 * time.Minute)
	token := exchange(s, session, "audience", aws).Text("access_token")

	provider := Must(oidc.NewProvider(t.Context(), s.URL))
	verified, err := provider.Verifier(&oidc.Config{ClientID: aws, Now: s.Clock.Now, SupportedSigningAlgs: []string{oidc.RS256}}).Verify(t.Context(), token)
	NoError(t, err)
	if verified.Subject != "acme:reader:vm" || verified.Expiry.Sub(s.Clock.Now()) != 3*time.Minute || Claims(token)["measurement"] != strings.Repeat("12", 48) {
		t.Errorf("got %v", Claims(token))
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
			t.Errorf("got %s", answer.Raw)
		}
		return answer.Body["active"] == true
	}
	token, stranger := s.Session(), s.Session(Object{"audience": "iam"})
	s.Call("POST", "/oauth/introspect", "token="+token, "").Want(401, "invalid_client")
	s.Call("POST", "/oauth/introspect", "client_secret=wrong&token="+token, "").Want(401, "invalid_client")
	if !active(token, "", root...) || !active(token, s.AdminToken()) || !active(token, token) || active(token, stranger) || active("junk", "", root...) {
		t.Error("the wrong callers see the token")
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
		if s.Evaluate(token).Want(401, "revoked"); active(token, "", root...) {
			t.Error("a revoked token is active")
		}
		s.Admin("GET", fmt.Sprint("/revocations/token~", Claims(token)["jti"]), nil).Want(200)
	}
	if s.Patch("/roles/reader", Object{"trust_policy": "false"}); active(token, "", root...) {
		t.Error("a token that its role no longer admits is active")
	}
}

func keyOf(token string) string { return Must(jose.ParseJWS(token)).Header.KeyID }

func TestTheLifeOfAKey(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"max_duration_seconds": 86400})
	published := func(id string) bool {
		return strings.Contains(s.Call("GET", "/.well-known/jwks.json", nil, "").Raw, id)
	}
	retire := func(id string, force bool) Answer {
		return s.Admin("POST", "/keys/retire", Object{"kid": id, "force": force})
	}
	next := s.Admin("POST", "/keys/rotate", Object{}).Want(200).Body["keys"].([]any)[2].(Object)["kid"].(string)
	s.Clock.Advance(15*time.Minute - time.Second)
	last := s.Session(Object{"requested_duration_seconds": 86400})
	if keyOf(last) == next || !published(next) {
		t.Fatal("the new key signs too early, or is not published")
	}
	retire(keyOf(last), true).Want(409, "signs now")
	s.Clock.Advance(24*time.Hour - time.Second)
	NoError(t, s.Restart())
	retire(keyOf(last), false).Want(409, "may be live")
	if s.Evaluate(last).Allowed(); keyOf(s.Session()) != next || !published(keyOf(last)) {
		t.Error("the new key does not sign, or the old one has gone too early")
	}
	if s.Clock.Advance(10 * time.Minute); published(keyOf(last)) {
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
	s := Start(t).Tenant()
	var load sync.WaitGroup
	var keys sync.Map
	done := make(chan struct{})
	for range 4 {
		load.Go(func() {
			for previous, last := s.Session(), false; !last; {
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
	if _, used := keys.Load(keyOf(s.Session())); !used || keyOf(s.Session()) == first {
		t.Error("the load never met the new key")
	}
}
