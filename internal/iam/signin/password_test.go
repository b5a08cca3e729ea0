package signin_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const (
	password      = "correct horse battery"
	wrongPassword = "not the password"
	// refusal is the one answer to any wrong credential.
	refusal = "the name, the password or the one-time code is wrong"
)

var iamTokenRequest = Object{"aud": "iam", "scopes": []string{"iam"}}

// startWithAlice starts a server with a person who has a password, and may only read.
func startWithAlice(t *testing.T, configure ...func(*config.Config)) *Server {
	s := Start(t, configure...).Tenant()
	s.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	s.Create("bindings", Object{"principal_id": "alice", "role_id": "ReadOnly", "scope": "account/acme"})
	resetPassword(s, "alice", password).Want(204)
	return s
}

func resetPassword(s *Server, id, password string) Answer {
	return s.Admin("PUT", "/principals/"+id+"/password", Object{"password": password})
}

func login(s *Server, name, password string) Answer {
	return loginWithCode(s, name, password, "")
}

func loginWithCode(s *Server, name, password, code string) Answer {
	return s.Call("POST", "/auth/login", Object{"username": name, "password": password, "totp": code}, "")
}

func aliceToken(s *Server) string {
	return login(s, "alice", password).Text("access_token")
}

func renew(s *Server, token string) Answer {
	return s.Call("POST", "/auth/renew", nil, token)
}

func wantAccepted(t *testing.T, s *Server, what, token string) {
	t.Helper()
	if status := s.Call("GET", "/roles", nil, token).Status; status != 200 {
		t.Errorf("%s must be accepted, but got %d", what, status)
	}
}

func wantRefused(t *testing.T, s *Server, what, token string) {
	t.Helper()
	if s.Call("GET", "/roles", nil, token).Status == 200 {
		t.Errorf("%s must be refused, but is accepted", what)
	}
}

func databaseText(s *Server) string {
	return string(Must(os.ReadFile(s.Path(server.DatabaseFile))))
}

// guessInParallel makes guesses at once, and returns how many were checked rather than rate limited.
func guessInParallel(count int, guess func(i int) Answer) int32 {
	var checked atomic.Int32
	var guesses sync.WaitGroup
	for i := range count {
		guesses.Go(func() {
			if guess(i).Status != 429 {
				checked.Add(1)
			}
		})
	}
	guesses.Wait()
	return checked.Load()
}

func TestOnlyAPersonGetsAPasswordAndOnlyALongOne(t *testing.T) {
	s := startWithAlice(t)
	resetPassword(s, "alice", "elevenchars").Want(400, "12 characters")
	resetPassword(s, "vm", password).Want(400, "human")
}

func TestABasicLoginGivesExactlyThePersonsPermissions(t *testing.T) {
	s := startWithAlice(t)
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("alice:"+password))
	token := s.Call("POST", "/auth/login", nil, "", "Authorization", basic).Text("access_token")
	wantAccepted(t, s, "a reader's token", token)
	s.Call("POST", "/roles", Object{"account_id": "acme"}, token).Want(403)
}

func TestTenFailuresLockANameAndRevealNothing(t *testing.T) {
	Slow(t)
	s := startWithAlice(t)
	// A success starts the count again.
	for range 9 {
		login(s, "alice", wrongPassword).Want(401, refusal)
	}
	login(s, "alice", password).Want(200)

	// An unknown name is treated like a known one.
	for _, name := range []string{"alice", "typed-my-password-here"} {
		for range 10 {
			login(s, name, wrongPassword).Want(401, refusal)
		}
		locked := login(s, name, password).Want(429, "locked")
		if got := locked.Header.Get("Retry-After"); got != "901" {
			t.Errorf("%s: Retry-After is %q, want 901", name, got)
		}
	}

	// The lock lasts 15 minutes, even across a restart.
	s.Clock.Advance(15*time.Minute - time.Second)
	NoError(t, s.Restart())
	login(s, "alice", password).Want(429, "locked")
	s.Clock.Advance(time.Second)
	login(s, "alice", password).Want(200)

	s.Patch("/principals/alice", Object{"enabled": false})
	login(s, "alice", password).Want(401, refusal)

	visible := AuditText(s.Path()) + s.Admin("GET", "/principals", nil).Raw
	stored := databaseText(s)
	if strings.Contains(visible+stored, "horse") {
		t.Error("the password is stored or shown")
	}
	if strings.Contains(visible+stored, "typed-my") {
		t.Error("a mistyped name is stored or shown")
	}
	if strings.Contains(visible, "argon2") {
		t.Error("the password's hash is shown")
	}
	if !strings.Contains(stored, "$argon2id$") {
		t.Error("the database has no Argon2id hash")
	}
}

func TestGuessingInParallelGainsNothing(t *testing.T) {
	Slow(t)
	s := startWithAlice(t)
	checked := guessInParallel(100, func(int) Answer { return login(s, "alice", wrongPassword) })
	if checked != 10 {
		t.Errorf("%d guesses were checked, want the 10 that lock a name", checked)
	}
	// A reset lifts the lock. The two passwords differ only in how their letters are composed.
	resetPassword(s, "alice", "\u00C5ngstr\u00F6m units").Want(204)
	login(s, "alice", "A\u030Angstro\u0308m units").Want(200)
}

func TestAnAddressGetsNoMoreTriesByAskingAtOnce(t *testing.T) {
	Slow(t)
	s := startWithAlice(t)
	// An address may fail 100 times. Successes do not count.
	for range 97 {
		s.Call("POST", "/token", iamTokenRequest, "vsk_wrong").Want(401)
	}
	for range 5 {
		login(s, "alice", password).Want(200)
	}
	checked := guessInParallel(30, func(i int) Answer { return login(s, fmt.Sprint("name", i), password) })
	if checked != 3 {
		t.Errorf("%d guesses were checked, want the 3 that the address had left", checked)
	}
	login(s, "alice", password).Want(429, "too many")
}

func TestLogoutAndRenewalRevokeTheOldToken(t *testing.T) {
	s := startWithAlice(t)
	first := aliceToken(s)
	second := aliceToken(s)
	s.Call("POST", "/auth/logout", nil, first).Want(204)
	renewed := renew(s, second).Text("access_token")
	renew(s, second).Want(401)
	wantRefused(t, s, "a token after its logout", first)
	wantRefused(t, s, "a token after its renewal", second)
	wantAccepted(t, s, "the token from a renewal", renewed)
	renew(s, s.Session()).Want(403, "attest again")
}

func TestANewPasswordRevokesOtherTokens(t *testing.T) {
	Slow(t)
	s := startWithAlice(t)
	own := renew(s, aliceToken(s)).Text("access_token")
	other := aliceToken(s)
	const newPassword = password + "2"
	s.Call("POST", "/auth/password", Object{"password": wrongPassword, "new_password": newPassword}, own).
		Want(403, "wrong")
	s.Call("POST", "/auth/password", Object{"password": password, "new_password": newPassword}, own).Want(204)
	login(s, "alice", password).Want(401)
	wantRefused(t, s, "another token after a change of password", other)
	wantAccepted(t, s, "the token that changed the password", own)
	wantAccepted(t, s, "a token for the new password", login(s, "alice", newPassword).Text("access_token"))

	resetPassword(s, "alice", password).Want(204)
	wantRefused(t, s, "a token after a reset", own)
	login(s, "alice", password).Want(200)
}

func TestRenewalNeitherUndoesARevocationNorGoesOnForEver(t *testing.T) {
	s := startWithAlice(t)
	token := aliceToken(s)
	s.Create("revocations", Object{"account_id": "acme", "claim": "jti", "value": Claims(token)["jti"]})
	renew(s, token).Want(401, "revoked")

	// 51 times 14 minutes is just under 12 hours.
	token = aliceToken(s)
	for range 51 {
		s.Clock.Advance(14 * time.Minute)
		token = renew(s, token).Text("access_token")
	}
	renew(s, token).Want(403, "at most 12h")
}

func TestAConfirmedSecondFactorIsRequiredAndEachCodeWorksOnce(t *testing.T) {
	Slow(t)
	s := startWithAlice(t)
	token := aliceToken(s)
	s.Call("POST", "/auth/totp", Object{"password": wrongPassword}, token).Want(403)
	secret := s.Call("POST", "/auth/totp", Object{"password": password}, token).Text("secret")
	code := func(stepsAhead time.Duration) string {
		return Must(totp.GenerateCode(secret, s.Clock.Now().Add(stepsAhead*30*time.Second)))
	}
	login(s, "alice", password).Want(200) // not yet confirmed
	s.Call("POST", "/auth/totp/confirm", Object{"totp": code(5)}, token).Want(400, "wrong")
	s.Call("POST", "/auth/totp/confirm", Object{"totp": code(0)}, token).Want(204)

	// The codes are missing, already used, too old and too new.
	for _, bad := range []string{"", code(0), code(-2), code(2)} {
		loginWithCode(s, "alice", password, bad).Want(401, refusal)
	}
	// A wrong password does not use up a code. A success does, even across a restart.
	loginWithCode(s, "alice", wrongPassword, code(1)).Want(401, refusal)
	loginWithCode(s, "alice", password, code(1)).Want(200)
	NoError(t, s.Restart())
	loginWithCode(s, "alice", password, code(1)).Want(401, refusal)

	s.Call("POST", "/auth/totp/remove", Object{"password": password}, token).Want(403)
	if strings.Contains(AuditText(s.Path())+databaseText(s), secret) {
		t.Error("the TOTP secret is in the audit log or the database, unsealed")
	}
	s.Admin("PUT", "/principals/alice/password", Object{"remove_totp": true}).Want(204)
	login(s, "alice", password).Want(200)
}
