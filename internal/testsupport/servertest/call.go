package servertest

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// An Answer is what the server said.
type Answer struct {
	Status int
	Header http.Header
	Body   Object
	Raw    string

	tb testing.TB
}

// Call makes a request. A body that is a string is sent as it is. Headers are names and values in turn.
func (s *Server) Call(method, path string, body any, bearer string, headers ...string) Answer {
	s.tb.Helper()
	text, verbatim := body.(string)
	if !verbatim && body != nil {
		text = string(testkit.Must(strictjson.Marshal(body)))
	}
	req := testkit.Must(http.NewRequestWithContext(s.tb.Context(), method, s.URL+path, strings.NewReader(text)))
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	resp, err := s.HTTP.Do(req)
	testkit.NoError(s.tb, err)
	defer resp.Body.Close()
	var raw bytes.Buffer
	testkit.Must(raw.ReadFrom(resp.Body))
	a := Answer{Status: resp.StatusCode, Header: resp.Header, Raw: raw.String(), tb: s.tb}
	if raw.Len() > 0 && resp.Header.Get("Content-Type") == "application/json" {
		testkit.NoError(s.tb, strictjson.UnmarshalOwn(raw.Bytes(), &a.Body))
	}
	if _, isBenchmark := s.tb.(*testing.B); isBenchmark {
		return a
	}
	if err := checkAgainstOpenAPI(req, a); err != nil {
		s.tb.Errorf("%s %s, against its OpenAPI description: %.500v", method, path, err)
	}
	return a
}

// Want fails the test unless the answer has this status, and its code or sentence says each of the given things.
func (a Answer) Want(status int, says ...string) Answer {
	a.tb.Helper()
	said := fmt.Sprint(a.Body["code"], " ", a.Body["error"], " ", a.Body["reason"], " ", a.Body["warnings"])
	missing := slices.ContainsFunc(says, func(want string) bool { return !strings.Contains(said, want) })
	if a.Status != status || missing {
		a.tb.Fatalf("got %d %.600s, want %d %q", a.Status, a.Raw, status, says)
	}
	return a
}

// Allowed fails the test unless the answer is an allow.
func (a Answer) Allowed() Answer {
	a.tb.Helper()
	a.Want(http.StatusOK)
	if a.Body["allowed"] != true {
		a.tb.Fatalf("got %s, want an allow", a.Raw)
	}
	return a
}

// Denied fails the test unless the answer is a denial that says each of the given things.
func (a Answer) Denied(says ...string) Answer {
	a.tb.Helper()
	a.Want(http.StatusOK, says...)
	if a.Body["allowed"] != false || a.Body["tee_pubkey"] != nil {
		a.tb.Fatalf("got %s, want a denial", a.Raw)
	}
	return a
}

// Text returns a field of a successful answer.
func (a Answer) Text(field string) string {
	a.tb.Helper()
	text, _ := a.Want(http.StatusOK).Body[field].(string)
	return text
}

// AdminToken returns a new token of root.
func (s *Server) AdminToken() string {
	s.tb.Helper()
	request := Object{"aud": "iam", "scopes": []string{"iam"}}
	return s.Call(http.MethodPost, "/token", request, s.RootKey).Text("access_token")
}

// Admin makes a request as root.
func (s *Server) Admin(method, path string, body any, headers ...string) Answer {
	s.tb.Helper()
	return s.Call(method, path, body, s.AdminToken(), headers...)
}

// Create makes an object.
func (s *Server) Create(kinds string, o Object) Answer {
	s.tb.Helper()
	return s.Admin(http.MethodPost, "/"+kinds, o).Want(http.StatusCreated)
}

// Patch changes an object.
func (s *Server) Patch(path string, patch Object) {
	s.tb.Helper()
	s.Admin(http.MethodPatch, path, patch).Want(http.StatusOK)
}
