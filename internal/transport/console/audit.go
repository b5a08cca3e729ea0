package console

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type auditPage struct {
	form
	*auditquery.Records
	// Next, First and CSV are links.
	Next  string
	First string
	CSV   string
	// More is set if one of [moreFilters] is in use.
	More bool
}

// moreFilters are those that the page hides until they are used.
var moreFilters = []string{
	"until", "account", "principal", "role", "resource", "token", "api_key", "request_id", "code",
}

// auditSearch returns the form as a query of the audit log. The form's kind "decisions", which is the default,
// stands for the kinds of record that guests and brokers cause.
func (r *request) auditSearch() url.Values {
	if len(r.form) == 0 {
		r.form.Set("kind", "decisions")
	}
	query := maps.Clone(r.form)
	if query.Get("kind") == "decisions" {
		query.Set("kind", sts.KindAssumeRole+","+sts.KindEvaluate)
	}
	return query
}

func (r *request) audit() error {
	query := r.auditSearch()
	query.Set("page_size", rowsPerPage)
	page := auditPage{form: form{Values: r.form}, CSV: "./audit.csv?" + r.form.Encode()}
	found, err := r.AuditQuery.Search(r.ctx, r.caller, query)
	switch {
	case api.CodeOf(err) == api.InvalidRequest:
		found = new(auditquery.Records)
		page.form = r.formWithError(filterInError(err), err)
	case err != nil:
		return err
	}
	page.Records = found
	page.More = slices.ContainsFunc(moreFilters, func(name string) bool { return r.param(name) != "" })
	page.Next, page.First = r.pageLinks(found.NextToken)
	return r.render("audit", "Audit log", page)
}

// filterInError returns the filter that an error about a search begins with, or "".
func filterInError(err error) string {
	firstWord, _, _ := strings.Cut(err.Error(), " ")
	if slices.Contains([]string{"since", "until", "token"}, firstWord) {
		return firstWord
	}
	return ""
}

type trailPage struct {
	Token string
	Found *auditquery.Records
	// From is the id of the record from whose page the user came.
	From string
}

// trail shows what was done with a token, after the record of the token that was exchanged for it.
func (r *request) trail() error {
	const maxRecords = 100
	tokenID := r.param("token")
	if tokenID == "" {
		return api.Errorf(api.InvalidRequest, "the link names no token")
	}
	found, err := r.searchByToken(tokenID, "", maxRecords)
	if err != nil {
		return err
	}
	if parentID := parentTokenID(found, tokenID); parentID != "" {
		parent, err := r.searchByToken(parentID, "mint,login", 1)
		if err != nil {
			return err
		}
		found.Records = slices.Concat(parent.Records, found.Records)
	}
	return r.render("trail", "From attestation to key", trailPage{Token: tokenID, Found: found, From: r.param("from")})
}

// parentTokenID returns the id of the token with which the caller asked for this one, or "".
func parentTokenID(found *auditquery.Records, tokenID string) string {
	if len(found.Records) == 0 || found.Records[0].TokenID != tokenID {
		return ""
	}
	return found.Records[0].CallerTokenID
}

// searchByToken returns the oldest records about a token. An empty kinds means all kinds.
func (r *request) searchByToken(tokenID, kinds string, limit int) (*auditquery.Records, error) {
	query := url.Values{
		"token":     {tokenID},
		"kind":      {kinds},
		"order":     {"asc"},
		"page_size": {strconv.Itoa(limit)},
	}
	// A token's id contains its expiry, so only a part of the log needs to be searched.
	if expiry, known := sts.TokenExpiry(tokenID); known {
		query.Set("since", expiry.Add(-object.LongestSession).Format(time.RFC3339))
		query.Set("until", expiry.Add(time.Hour).Format(time.RFC3339))
	}
	return r.AuditQuery.Search(r.ctx, r.caller, query)
}
