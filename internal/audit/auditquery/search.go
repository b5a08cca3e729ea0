package auditquery

import (
	"context"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
	// maxPageBytes bounds the size of an answer.
	maxPageBytes = 16 << 20
)

// searchBudget is what one search reads of each log. Other accounts' lines are not decoded, so it can pass many more.
var searchBudget = audit.Bytes{Own: 256 << 20, All: 2 << 30}

// Records are a page of a search. One with a token is not the last, even if it is empty.
type Records struct {
	Records   []*sts.Record `json:"records"`
	NextToken string        `json:"next_page_token"`
	Warnings  []string      `json:"warnings,omitzero"`
}

// Search returns the records that match, the newest first unless the query has order=asc.
func (s *Service) Search(ctx context.Context, caller sts.Caller, query url.Values) (*Records, error) {
	authority, err := s.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	query, err = s.resolveNames(ctx, authority, query)
	if err != nil {
		return nil, err
	}
	scan, err := parseSearch(query, s.Now())
	if err != nil {
		return nil, err
	}
	gaps, err := s.Registry.AuditGaps(ctx, authority, scan.Account)
	if err != nil {
		return nil, err
	}
	scan.Budget = searchBudget
	walk, err := s.walk(ctx, authority, scan)
	if err != nil {
		return nil, err
	}
	page := new(Records)
	size := 0
	for record, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		}
		page.Records = append(page.Records, stripReplayInputs(authority.View(sts.ActionReadAudit, record)))
		size += len(record.Before) + len(record.After) + strictjson.Size(record.Context)
		if len(page.Records) == scan.Limit || size > maxPageBytes {
			break
		}
	}
	page.NextToken = walk.Token(query.Get("follow") == "true")
	page.Warnings = slices.Concat(gaps, walk.Warnings)
	return page, nil
}

// walk yields the records that the caller may see, and whose visible part matches the
// filter. They still have their hidden fields, so each must go through View before it is shown.
func (s *Service) walk(ctx context.Context, authority *sts.Authority, scan audit.Scan) (*audit.Walk, error) {
	scan.Accounts, _ = authority.Reaches(sts.ActionReadAudit)
	walk, err := s.Trail.Walk(ctx, scan)
	if err != nil {
		return nil, err
	}
	walk.Keep = func(record *sts.Record) bool {
		if !authority.Sees(sts.ActionReadAudit, record) {
			return false
		}
		view := authority.View(sts.ActionReadAudit, record)
		if view.Reason != record.Reason {
			// The scan has matched the text against the recorded reason, which is hidden.
			// If the substitute could match too, the result would reveal what the hidden one contains.
			view.Reason = ""
		}
		return scan.Matches(view)
	}
	return walk, nil
}

// resolveNames puts ids in place of <account>/<name>. Records show another account's objects by id
// only, so there the name must be the id: a match on any other name would reveal it.
func (s *Service) resolveNames(ctx context.Context, authority *sts.Authority, query url.Values) (url.Values, error) {
	resolved, err := s.Registry.ResolveFilters(ctx, authority, query)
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
