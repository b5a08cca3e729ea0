package auditquery

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	defaultPageSize, maxPageSize = 100, 1000
	// pageBytes bounds an answer.
	pageBytes = 16 << 20
)

// searchBudget is what one search reads of each log. Other accounts' lines are not decoded, so it can pass many more.
var searchBudget = audit.Bytes{Own: 256 << 20, All: 2 << 30}

// Records are a page of a search. One with a token is not the last, even if it is empty.
type Records struct {
	Records   []*sts.Record `json:"records"`
	NextToken string        `json:"next_page_token"`
	Warnings  []string      `json:"warnings,omitzero"`
}

// SearchParameters returns the names that [Service.Search] takes.
func SearchParameters() []string {
	return strings.Fields("since until account principal role resource action result code kind token api_key request_id search order follow page_size page_token")
}

// Search returns the records that match, the newest first unless the query has order=asc.
func (o *Service) Search(ctx context.Context, caller sts.Caller, query url.Values) (*Records, error) {
	authority, err := o.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	query, err = o.resolveNames(ctx, authority, query)
	if err != nil {
		return nil, err
	}
	scan, err := parseSearch(query, o.Now())
	if err != nil {
		return nil, err
	}
	gaps, err := o.Registry.AuditGaps(ctx, authority, scan.Account)
	if err != nil {
		return nil, err
	}
	scan.Budget = searchBudget
	walk, err := o.walk(ctx, authority, scan)
	if err != nil {
		return nil, err
	}
	page, size := new(Records), 0
	for record, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		}
		page.Records = append(page.Records, present(authority.View(sts.ActionReadAudit, record)))
		size += len(record.Before) + len(record.After) + strictjson.Size(record.Context)
		if len(page.Records) == scan.Limit || size > pageBytes {
			break
		}
	}
	page.NextToken = walk.Token(query.Get("follow") == "true")
	page.Warnings = slices.Concat(gaps, walk.Warnings)
	return page, nil
}

// walk yields whole records: those that the caller sees, and that match the filter as far as it sees them.
func (o *Service) walk(ctx context.Context, authority *sts.Authority, scan audit.Scan) (*audit.Walk, error) {
	scan.Accounts, _ = authority.Reaches(sts.ActionReadAudit)
	walk, err := o.Trail.Walk(ctx, scan)
	if err != nil {
		return nil, err
	}
	walk.Keep = func(record *sts.Record) bool {
		if !authority.Sees(sts.ActionReadAudit, record) {
			return false
		}
		view := authority.View(sts.ActionReadAudit, record)
		if view.Reason != record.Reason {
			// The log is searched for the recorded reason, so a match in this one would tell of that.
			view.Reason = ""
		}
		return scan.Matches(view)
	}
	return walk, nil
}

// resolveNames puts ids in place of <account>/<name>. Records show another account's objects by id
// only, so there the name must be the id: a match on any other name would reveal it.
func (o *Service) resolveNames(ctx context.Context, authority *sts.Authority, query url.Values) (url.Values, error) {
	resolved, err := o.Registry.ResolveFilters(ctx, authority, query)
	if err != nil {
		return nil, err
	}
	reached, everywhere := authority.Reaches(sts.ActionReadAudit)
	for filter := range query {
		account, name, _ := strings.Cut(strings.TrimSpace(query.Get(filter)), "/")
		mayKnowNames := everywhere || account == authority.Account() || slices.Contains(reached, account)
		if !mayKnowNames && resolved.Get(filter) != name {
			resolved[filter] = query[filter]
		}
	}
	return resolved, nil
}

func parseSearch(query url.Values, now time.Time) (s audit.Scan, err error) {
	s.Limit = defaultPageSize
	texts := map[string]*string{
		"account": &s.Account, "principal": &s.Principal, "role": &s.Role, "resource": &s.Resource, "action": &s.Action, "code": &s.Code,
		"token": &s.Token, "api_key": &s.APIKey, "request": &s.RequestID, "search": &s.Text, "page_token": &s.After,
	}
	for name, values := range query {
		value := strings.TrimSpace(values[0])
		switch text := texts[strings.TrimSuffix(name, "_id")]; {
		case len(values) > 1:
			err = invalid("%.64s is given more than once", name)
		case text != nil:
			*text = value
		case !slices.Contains(SearchParameters(), name):
			err = invalid("unknown parameter %.64q%s", name, suggest.HintOrList(name, SearchParameters()))
		case value != "":
			err = setSearch(&s, name, value, now)
		}
		if err != nil {
			return s, err
		}
	}
	if strings.Count(s.Token, ".") == 2 {
		return s, invalid("token is a whole token, which must not be in a URL; give its jti")
	}
	s.RequestID = TraceID(s.RequestID)
	return s, nil
}

var recordKinds = []string{sts.KindAssumeRole, sts.KindEvaluate, sts.KindAuthorize, "mint", "login", "exchange", "change", "log"}

func setSearch(s *audit.Scan, name, value string, now time.Time) (err error) {
	oneOf := func(choices ...string) error {
		if slices.Contains(choices, value) {
			return nil
		}
		return invalid("%s must be one of %s", name, strings.Join(choices, ", "))
	}
	switch name {
	case "since":
		s.Since, err = parseTime(name, value, now)
	case "until":
		s.Until, err = parseTime(name, value, now)
	case "result":
		s.Allowed, err = new(strings.HasPrefix(value, "allow")), oneOf("allow", "deny", "allowed", "denied")
	case "kind":
		s.Kinds = strings.Split(value, ",")
		for _, value = range s.Kinds {
			err = cmp.Or(err, oneOf(recordKinds...))
		}
	case "order":
		s.Forward, err = value == "asc", oneOf("asc", "desc")
	case "follow":
		err = oneOf("true", "false")
	case "page_size":
		if s.Limit, err = strconv.Atoi(value); err != nil || s.Limit < 1 {
			err = invalid("page_size must be a number from 1 to %d", maxPageSize)
		} else if s.Limit > maxPageSize {
			err = api.Errorf(api.LimitExceeded, "page_size is %d, and the limit is %d", s.Limit, maxPageSize)
		}
	}
	return err
}

// parseTime reads a time, a date, or how long ago it was.
func parseTime(name, text string, now time.Time) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	if days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); err == nil && strings.HasSuffix(text, "d") {
		return now.AddDate(0, 0, -int(days)), nil
	} else if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		return now.Add(-ago), nil
	}
	return time.Time{}, invalid("%s must be a time such as 2026-03-01T12:00:00Z, a date, or how long ago, such as 90m or 7d", name)
}

// TraceID returns the trace's id if text is a traceparent header, and otherwise text.
func TraceID(text string) string {
	const form = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	if len(text) >= len(form) && text[2] == '-' && text[35] == '-' && text[52] == '-' && strings.Trim(text[:len(form)], "-0123456789abcdef") == "" {
		return text[3:35]
	}
	return text
}
