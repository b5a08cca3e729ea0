package guestagent

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"path"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	maxJWESize      = 64 << 20
	uncleanPathBody = `{"error": "the path has an escape, a dot segment or a doubled slash", "code": "invalid_request"}`
)

// handler serves the routes of the Unix socket.
func (a *Agent) handler() http.Handler {
	routes := http.NewServeMux()
	routes.Handle("GET /token", respond("text/plain", a.token))
	routes.Handle("GET /headers", respond("application/json", a.headers))
	routes.Handle("GET /resource/{path...}", respond("application/octet-stream", a.resource))
	routes.Handle("POST /decrypt", respond("application/octet-stream", a.decrypt))
	return refuseUncleanPaths(routes)
}

// refuseUncleanPaths refuses a path that the router would clean or unescape,
// so that a caller never gets another resource than the one it named.
func refuseUncleanPaths(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		escaped := r.URL.EscapedPath()
		if escaped != path.Clean(escaped) || strings.Contains(escaped, "%") {
			http.Error(w, uncleanPathBody, http.StatusBadRequest)
			return
		}
		next.ServeHTTP(w, r)
	}
}

// respond returns a handler that writes what makeBody returns, or its error as JSON.
func respond(contentType string, makeBody func(*http.Request) ([]byte, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := makeBody(r)
		if err != nil {
			writeError(w, err)
			return
		}
		w.Header().Set("Content-Type", contentType)
		_, _ = w.Write(body) // fails only if the caller has gone
	}
}

func (a *Agent) token(r *http.Request) ([]byte, error) {
	token, err := a.Client.Token(r.Context())
	return []byte(token), err
}

// headers returns the token and any DPoP proof for one request that the caller is about to make.
func (a *Agent) headers(r *http.Request) ([]byte, error) {
	req, err := http.NewRequestWithContext(r.Context(), r.FormValue("method"), r.FormValue("url"), nil)
	if err != nil || req.URL.Host == "" {
		return nil, api.Errorf(api.InvalidRequest, "give the method and url of the request")
	}
	if err := a.Client.Authorize(req); err != nil {
		return nil, err
	}
	headers := map[string]string{"Authorization": req.Header.Get("Authorization")}
	if proof := req.Header.Get("DPoP"); proof != "" {
		headers["DPoP"] = proof
	}
	return strictjson.Marshal(headers)
}

// resource fetches a resource from the key broker, and decrypts it.
func (a *Agent) resource(r *http.Request) ([]byte, error) {
	if a.BrokerURL == "" {
		return nil, api.Errorf(api.InvalidRequest, "the agent was started without --kbs")
	}
	return a.Client.Resource(r.Context(), a.BrokerURL, r.PathValue("path"))
}

// decrypt decrypts a JWE with the TEE's key.
func (a *Agent) decrypt(r *http.Request) ([]byte, error) {
	jwe, err := io.ReadAll(io.LimitReader(r.Body, maxJWESize))
	if err != nil {
		return nil, api.Errorf(api.InvalidRequest, "%v", err)
	}
	plaintext, err := a.Client.Decrypt(jwe)
	if err != nil {
		return nil, api.Errorf(api.InvalidRequest, "%v", err)
	}
	return plaintext, nil
}

func writeError(w http.ResponseWriter, err error) {
	status, code := classifyError(err)
	body, _ := strictjson.Marshal(api.Errorf(code, "%v", err)) // it contains only strings
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the caller has gone
}

// classifyError separates a refusal, by Vouchsafe or the broker, from a failure that is worth a retry.
func classifyError(err error) (status int, code api.Code) {
	code = api.CodeOf(err)
	brokerErr, isFromBroker := errors.AsType[*guestclient.BrokerError](err)
	brokerRefused := isFromBroker && brokerErr.Status < http.StatusInternalServerError
	serverRefused := code != "" && code != api.Unavailable
	switch {
	case code == api.InvalidRequest:
		return http.StatusBadRequest, code
	case isFromBroker && brokerErr.Status == http.StatusNotFound:
		return http.StatusNotFound, api.NotFound
	case brokerRefused || serverRefused:
		return http.StatusForbidden, cmp.Or(code, api.Forbidden)
	default:
		return http.StatusServiceUnavailable, api.Unavailable
	}
}
