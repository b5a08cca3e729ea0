package sts

import (
	"cmp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file refuses requests that are malformed or too large, before they cost a lookup or an audit record.

const (
	maxName            = 256
	maxScopes          = 64
	maxAssumeContext   = 4 << 10
	maxEvaluateContext = 64 << 10
	maxBatch           = 1000
	maxExplained       = 100
)

func checkAssumeRoleRequest(caller Caller, req api.AssumeRoleRequest) error {
	if err := checkPresent("role_id", req.RoleID); err != nil {
		return err
	}
	// A bearer token names its principal.
	if caller.Bearer == "" {
		if err := checkPresent("principal_id", req.PrincipalID); err != nil {
			return err
		}
	}
	if err := checkName("role_id", req.RoleID); err != nil {
		return err
	}
	if err := checkName("principal_id", req.PrincipalID); err != nil {
		return err
	}
	if err := checkName("session_name", req.SessionName); err != nil {
		return err
	}
	if err := checkName("audience", req.Audience); err != nil {
		return err
	}
	return checkContext(req.Context, maxAssumeContext)
}

func checkEvaluateRequest(req api.EvaluateRequest) error {
	if req.Token != "" && req.PrincipalID != "" {
		return api.Errorf(api.InvalidRequest, "give either token or principal_id, not both")
	}
	if req.PrincipalID == "" {
		if err := checkPresent("token", req.Token); err != nil {
			return err
		}
	}
	if err := checkName("audience", req.Audience); err != nil {
		return err
	}
	return checkName("principal_id", req.PrincipalID)
}

// An access is an [api.Access] that is well formed.
type access struct {
	api.Access

	// arn is the parsed Resource. It is zero for a name that is not an ARN.
	arn arn.ARN
	// about is [Target.About].
	about string
	// recordedContext is Context without the secrets that it may have.
	recordedContext map[string]any
}

// ownedARN returns the resource's name if that is an ARN, and otherwise "".
func (a *access) ownedARN() string {
	if a.arn.Account == "" {
		return ""
	}
	return a.Resource
}

// parseAccess leaves recordedContext to its caller.
func parseAccess(given api.Access) (access, error) {
	if err := checkAction("action", given.Action); err != nil {
		return access{}, err
	}
	if err := checkPresent("resource", given.Resource); err != nil {
		return access{}, err
	}
	if err := checkContext(given.Context, maxEvaluateContext); err != nil {
		return access{}, err
	}
	if !arn.Is(given.Resource) {
		if err := checkText("resource", given.Resource, arn.MaxLength); err != nil {
			return access{}, err
		}
		return access{Access: given}, nil
	}
	name, err := arn.Parse(given.Resource)
	if err != nil {
		return access{}, api.Errorf(api.InvalidRequest, "resource: %v", err)
	}
	return access{Access: given, arn: name}, nil
}

// parseBatch returns the batch's accesses. What an item leaves out comes from the outer request.
func parseBatch(req api.BatchRequest) ([]access, error) {
	if len(req.Requests) == 0 {
		return nil, api.Errorf(api.InvalidRequest, "requests must list at least one action and resource")
	}
	if len(req.Requests) > maxBatch {
		return nil, api.Errorf(api.LimitExceeded,
			"the batch has %d requests, and the limit is %d", len(req.Requests), maxBatch)
	}
	outerContext := redact(req.Context)
	accesses := make([]access, len(req.Requests))
	for i, item := range req.Requests {
		if _, hasClaims := item.Context["env"].(map[string]any); hasClaims {
			return nil, api.Errorf(api.InvalidRequest,
				"requests[%d]: context.env describes the whole batch, so it belongs in the outer context", i)
		}
		given := api.Access{
			Action:   cmp.Or(item.Action, req.Action),
			Resource: cmp.Or(item.Resource, req.Resource),
			Context:  item.Context,
		}
		if item.Context == nil {
			given.Context = req.Context
		}
		a, err := parseAccess(given)
		if err != nil {
			return nil, api.Errorf(api.CodeOf(err), "requests[%d]: %v", i, err)
		}
		a.recordedContext = outerContext
		if item.Context != nil {
			a.recordedContext = redact(item.Context)
		}
		accesses[i] = a
	}
	return accesses, nil
}

// checkTokenRequest returns why no credential could be exchanged for this token, or nil.
func checkTokenRequest(req api.TokenRequest) error {
	const longest = uint64(defaultMaxDuration / time.Second)
	if req.TTLSeconds > longest {
		return api.Errorf(api.LimitExceeded, "ttl_seconds is %d, and the limit is %d", req.TTLSeconds, longest)
	}
	if err := checkRequiredName("aud", req.Audience); err != nil {
		return err
	}
	return CheckScopes(req.Scopes)
}

func checkFederationRequest(req api.FederationRequest) error {
	if err := checkPresent("token", req.Token); err != nil {
		return err
	}
	return checkRequiredName("audience", req.Audience)
}

// CheckScopes returns why these cannot be the scopes of a token or an API key, or nil.
func CheckScopes(scopes []string) error {
	if len(scopes) == 0 || len(scopes) > maxScopes {
		return api.Errorf(api.InvalidRequest,
			"scopes must list 1 to %d actions, or %q for Vouchsafe's own API", maxScopes, api.IAM)
	}
	for _, scope := range scopes {
		if err := checkAction("a scope", scope); err != nil {
			return err
		}
	}
	return nil
}

// checkAction refuses an action that an Allow's pattern could match while a Deny's name does not.
func checkAction(field, action string) error {
	if strings.ContainsAny(action, "* ") {
		return api.Errorf(api.InvalidRequest, "%s must be the name of one action, with no * or space", field)
	}
	return checkRequiredName(field, action)
}

func checkContext(context map[string]any, limit int) error {
	if size := strictjson.Size(context); size > limit {
		return api.Errorf(api.LimitExceeded,
			"context has %d bytes, and the limit is %d (%d KiB)", size, limit, limit>>10)
	}
	return nil
}

func checkPresent(field, value string) error {
	if value == "" {
		return api.Errorf(api.InvalidRequest, "%s is required", field)
	}
	return nil
}

func checkRequiredName(field, value string) error {
	if err := checkPresent(field, value); err != nil {
		return err
	}
	return checkName(field, value)
}

func checkName(field, value string) error {
	return checkText(field, value, maxName)
}

// checkText refuses text that is long or does not print. It does not quote the text,
// because a token in the wrong field must not reach a log.
func checkText(field, value string, limit int) error {
	if len(value) > limit {
		return api.Errorf(api.LimitExceeded, "%s has %d bytes, and the limit is %d", field, len(value), limit)
	}
	if !utf8.ValidString(value) || strings.ContainsFunc(value, isUnprintable) {
		return api.Errorf(api.InvalidRequest, "%s holds a character that does not print", field)
	}
	return nil
}

func isUnprintable(r rune) bool {
	isASCIIText := ' ' <= r && r <= '~'
	return !isASCIIText && !unicode.IsPrint(r)
}
