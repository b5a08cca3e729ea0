package console_test

import (
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A browser keeps the console's cookie, runs no script, and follows no redirect.
type browser struct {
	tb     testing.TB
	server *Server
	cookie *http.Cookie
	// csrf is the last token that a page has had.
	csrf string
	// status and header are those of the last response.
	status int
	header http.Header
}

func signedIn(tb testing.TB, s *Server, apiKey string) *browser {
	b := &browser{tb: tb, server: s}
	b.get("sign-in")
	b.post("sign-in", url.Values{"api_key": {apiKey}})
	b.get("")
	return b
}

// get returns a page. The headers are names and values in turn.
func (b *browser) get(page string, headers ...string) string {
	return b.send(http.MethodGet, page, "", headers)
}

// post sends a form, with the last CSRF token unless the form has one.
func (b *browser) post(page string, form url.Values, headers ...string) string {
	if !form.Has("csrf") {
		form.Set("csrf", b.csrf)
	}
	return b.send(http.MethodPost, page, form.Encode(), headers)
}

var csrfField = regexp.MustCompile(`name="csrf" value="(\w+)"`)

func (b *browser) send(method, page, body string, headers []string) string {
	address := b.server.URL + "/api/iam/console/" + page
	req := Must(http.NewRequestWithContext(b.tb.Context(), method, address, strings.NewReader(body)))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if b.cookie != nil {
		req.AddCookie(b.cookie)
	}
	for header := range slices.Chunk(headers, 2) {
		req.Header.Set(header[0], header[1])
	}
	resp, err := b.server.HTTP.Do(req)
	NoError(b.tb, err)
	defer resp.Body.Close()
	text := string(Must(io.ReadAll(resp.Body)))

	b.status = resp.StatusCode
	b.header = resp.Header
	if cookies := resp.Cookies(); len(cookies) > 0 {
		b.cookie = cookies[0]
	}
	if match := csrfField.FindStringSubmatch(text); match != nil {
		b.csrf = match[1]
	}
	return text
}
