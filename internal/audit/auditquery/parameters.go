package auditquery

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// SearchParameters returns the names that [Service.Search] takes.
func SearchParameters() []string {
	return []string{
		"since", "until", "account", "principal", "role", "resource", "action", "result", "code", "kind",
		"token", "api_key", "request_id", "search", "order", "follow", "page_size", "page_token",
	}
}

var recordKinds = []string{
	sts.KindAssumeRole, sts.KindEvaluate, sts.KindAuthorize, "mint", "login", "exchange", "change", "log",
}

func parseSearch(query url.Values, now time.Time) (audit.Scan, error) {
	scan := audit.Scan{Limit: defaultPageSize}
	for name, values := range query {
		if len(values) > 1 {
			return scan, invalidRequest("%.64s is given more than once", name)
		}
		if err := setParameter(&scan, name, strings.TrimSpace(values[0]), now); err != nil {
			return scan, err
		}
	}
	// A JWT has two dots. URLs end up in logs and histories, so nobody should get used to putting one there.
	if strings.Count(scan.Token, ".") == 2 {
		return scan, invalidRequest("token is a whole token, which must not be in a URL; give its jti")
	}
	scan.RequestID = TraceID(scan.RequestID)
	return scan, nil
}

func setParameter(scan *audit.Scan, name, value string, now time.Time) error {
	if field := textField(scan, name); field != nil {
		*field = value
		return nil
	}
	if !slices.Contains(SearchParameters(), name) {
		return invalidRequest("unknown parameter %.64q%s", name, suggest.HintOrList(name, SearchParameters()))
	}
	if value == "" {
		return nil
	}
	return setParsedParameter(scan, name, value, now)
}

// textField returns the field for a parameter that takes any text, or nil. The name may have the suffix _id.
func textField(scan *audit.Scan, name string) *string {
	fields := map[string]*string{
		"account":    &scan.Account,
		"principal":  &scan.Principal,
		"role":       &scan.Role,
		"resource":   &scan.Resource,
		"action":     &scan.Action,
		"code":       &scan.Code,
		"token":      &scan.Token,
		"api_key":    &scan.APIKey,
		"request":    &scan.RequestID,
		"search":     &scan.Text,
		"page_token": &scan.After,
	}
	return fields[strings.TrimSuffix(name, "_id")]
}

// setParsedParameter sets a parameter whose value has a form. After an error, scan must not be used.
func setParsedParameter(scan *audit.Scan, name, value string, now time.Time) (err error) {
	switch name {
	case "since":
		scan.Since, err = parseTime(name, value, now)
	case "until":
		scan.Until, err = parseTime(name, value, now)
	case "result":
		err = checkOneOf(name, value, "allow", "deny", "allowed", "denied")
		scan.Allowed = new(strings.HasPrefix(value, "allow"))
	case "kind":
		scan.Kinds, err = parseKinds(value)
	case "order":
		err = checkOneOf(name, value, "asc", "desc")
		scan.Forward = value == "asc"
	case "follow":
		err = checkOneOf(name, value, "true", "false")
	case "page_size":
		scan.Limit, err = parsePageSize(value)
	}
	return err
}

func checkOneOf(name, value string, choices ...string) error {
	if !slices.Contains(choices, value) {
		return invalidRequest("%s must be one of %s", name, strings.Join(choices, ", "))
	}
	return nil
}

func parseKinds(list string) ([]string, error) {
	kinds := strings.Split(list, ",")
	for _, kind := range kinds {
		if err := checkOneOf("kind", kind, recordKinds...); err != nil {
			return nil, err
		}
	}
	return kinds, nil
}

func parsePageSize(text string) (int, error) {
	size, err := strconv.Atoi(text)
	if err != nil || size < 1 {
		return 0, invalidRequest("page_size must be a number from 1 to %d", maxPageSize)
	}
	if size > maxPageSize {
		return 0, api.Errorf(api.LimitExceeded, "page_size is %d, and the limit is %d", size, maxPageSize)
	}
	return size, nil
}

// parseTime reads a time, a date, or how long ago it was. The name is for the error.
func parseTime(name, text string, now time.Time) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		t, err := time.Parse(layout, text)
		if err == nil {
			return t, nil
		}
	}
	if number, isDays := strings.CutSuffix(text, "d"); isDays {
		days, err := strconv.ParseUint(number, 10, 16)
		if err == nil {
			return now.AddDate(0, 0, -int(days)), nil
		}
	}
	ago, err := time.ParseDuration(text)
	if err == nil && ago >= 0 {
		return now.Add(-ago), nil
	}
	return time.Time{}, invalidRequest("%s must be a time such as 2026-03-01T12:00:00Z, a date, "+
		"or how long ago, such as 90m or 7d", name)
}

// Where the fields of a traceparent header end, as in 00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01.
const (
	traceVersionEnd = 2
	traceIDEnd      = traceVersionEnd + 1 + 32
	traceParentEnd  = traceIDEnd + 1 + 16
	traceFlagsEnd   = traceParentEnd + 1 + 2
)

// TraceID returns the trace's id if text is a traceparent header, and otherwise text.
func TraceID(text string) string {
	if len(text) < traceFlagsEnd {
		return text
	}
	hasDashes := text[traceVersionEnd] == '-' && text[traceIDEnd] == '-' && text[traceParentEnd] == '-'
	if !hasDashes {
		return text
	}
	isHex := strings.Trim(text[:traceFlagsEnd], "-0123456789abcdef") == ""
	if !isHex {
		return text
	}
	return text[traceVersionEnd+1 : traceIDEnd]
}
