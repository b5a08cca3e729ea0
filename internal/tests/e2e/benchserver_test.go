package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// secretKey is a resource that "reader" is denied.
const secretKey = "arn:trustee::acme:kbs/key/secret"

// A benchServer has the account "acme", its principal "vm", its role "reader" and two keys.
type benchServer struct {
	*process

	tb     testing.TB
	binary string
	dir    string
	root   *apiclient.Client
	guest  *simulator.Guest
}

// role returns a role for TDX guests that pass the pin. It may get its account's keys that are tagged as models.
func role(id, account, pin string) object {
	return object{
		"id":           id,
		"account_id":   account,
		"accept_risks": []string{"simulated"},
		"trust_policy": `env.tee_type == "TDX" && ` + pin,
		"access_policy": object{"statements": []object{{
			"effect":    "Allow",
			"actions":   []string{"kbs:GetKey"},
			"resources": []string{"arn:trustee::" + account + ":kbs/key/*"},
			"when":      `resource.tags.tier == "model"`,
		}}},
	}
}

func startBenchServer(tb testing.TB, flags ...string) *benchServer {
	return startBenchServerOf(tb, thisBuild, flags...)
}

func startBenchServerOf(tb testing.TB, binary string, flags ...string) *benchServer {
	s := &benchServer{tb: tb, binary: binary, dir: tb.TempDir()}
	s.start(flags...)
	tb.Cleanup(func() { _ = s.end(syscall.SIGKILL) })
	s.guest = launchGuest(s.simulatorDir(), servertest.Healthy)
	manifest := tenantManifest()
	manifest["roles"] = []object{role("reader", "acme", servertest.Pin)}
	manifest["resources"] = []object{
		{"arn": servertest.Key, "tags": object{"tier": "model"}},
		{"arn": secretKey, "tags": object{"tier": "secret"}},
	}
	s.apply(manifest)
	return s
}

func (s *benchServer) simulatorDir() string { return filepath.Join(s.dir, "simulator") }

func (s *benchServer) start(flags ...string) {
	s.process = Must(serveBinary(s.binary, s.dir, flags...))
	s.root = Must(apiclient.New(s.url, nil, s.rootKey))
}

func (s *benchServer) apply(manifest object) {
	call := apiclient.Call{Method: http.MethodPost, Path: "/apply", Body: object{"manifest": manifest}}
	NoError(s.tb, s.root.Do(s.tb.Context(), call))
}

var (
	// guestHTTP carries [benchServer.post].
	guestHTTP = apiclient.Bounded(nil)
	// rawHTTP carries [benchServer.send].
	rawHTTP = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 1000}}
)

// post calls without a credential, as a guest or a key broker does.
func (s *benchServer) post(path string, body, into any) error {
	client := Must(apiclient.New(s.url, guestHTTP, ""))
	return client.Do(context.Background(), apiclient.Call{Method: http.MethodPost, Path: path, Body: body, Into: into})
}

// send posts a body, or makes a GET if that is nil. The status is zero if there was no answer.
func (s *benchServer) send(path string, body []byte, bearer string) (status int, answer string) {
	method := http.MethodPost
	if body == nil {
		method = http.MethodGet
	}
	req := Must(http.NewRequestWithContext(s.tb.Context(), method, s.url+path, bytes.NewReader(body)))
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	response, err := rawHTTP.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	status = response.StatusCode
	overloaded := status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable
	if overloaded && response.Header.Get("Retry-After") == "" {
		s.tb.Errorf("%s gives %d without Retry-After", path, status)
	}
	text, _ := io.ReadAll(response.Body)
	return status, string(text)
}

// bodyOf encodes a request for [benchServer.send]. Nil stays nil.
func bodyOf(request any) []byte {
	if request == nil {
		return nil
	}
	return Must(strictjson.Marshal(request))
}

func (s *benchServer) nonce() string {
	var challenge api.Challenge
	Must(0, s.post("/sts/challenge", nil, &challenge))
	return challenge.Nonce
}

// attested returns a request with fresh evidence.
func (s *benchServer) attested(principal, role string) api.AssumeRoleRequest {
	return api.AssumeRoleRequest{
		PrincipalID:              principal,
		RoleID:                   role,
		AttestationToken:         attestationToken(s.guest, nonceData(s.nonce())),
		RequestedDurationSeconds: 3600,
	}
}

func (s *benchServer) token(principal, role string) string {
	var session api.Session
	Must(0, s.post("/sts/assume-role", s.attested(principal, role), &session))
	return session.Token
}

func (s *benchServer) tokens(count int) []string {
	return inParallel(count, func(int) string { return s.token("vm", "reader") })
}

func getKeyRequest(token, resource string) api.EvaluateRequest {
	return api.EvaluateRequest{Token: token, Action: "kbs:GetKey", Resource: resource}
}

// evaluations ask with each token for one resource.
func (s *benchServer) evaluations(tokens []string, resource string) load {
	var requests []api.EvaluateRequest
	for _, token := range tokens {
		requests = append(requests, getKeyRequest(token, resource))
	}
	return decisionLoad(s.tb, s.url+"/authz/evaluate", requests, resource != secretKey)
}

// batches ask about a different key in each item.
func (s *benchServer) batches(tokens []string, size int) load {
	var keys []object
	var accesses []api.Access
	for i := range size {
		key := fmt.Sprint(servertest.Key, i)
		keys = append(keys, object{"arn": key, "tags": object{"tier": "model"}})
		accesses = append(accesses, api.Access{Action: "kbs:GetKey", Resource: key})
	}
	s.apply(object{"resources": keys})
	var batches []api.BatchRequest
	for _, token := range tokens {
		batch := api.BatchRequest{EvaluateRequest: api.EvaluateRequest{Token: token}, Requests: accesses}
		batches = append(batches, batch)
	}
	return decisionLoad(s.tb, s.url+"/authz/evaluate-batch", batches, true)
}

// writes registers one resource after another.
func (s *benchServer) writes() measurement {
	return repeatedly(1, func() {
		resource := object{"arn": fmt.Sprint(servertest.Key, rand.Uint64())}
		Must(0, s.root.Do(s.tb.Context(), apiclient.Call{Method: http.MethodPost, Path: "/resources", Body: resource}))
	})
}
