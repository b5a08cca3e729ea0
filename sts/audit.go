package sts

import (
	"errors"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Auditor keeps records.
type Auditor interface {
	// Write returns nil only if the records would outlive a crash of the process. It gives each
	// an ID, which callers get as the decision_id, and changes nothing else.
	Write(records ...*Record) error
}

// writeRecords must succeed before a request is answered, so that no key is released without a record.
func (s *Service) writeRecords(records ...*Record) error {
	if err := s.config.Auditor.Write(records...); err != nil {
		return s.unavailable("the audit log cannot be written", err)
	}
	return nil
}

// writeAuditRecord writes the record of a request that succeeded, or that failed with an error.
// It returns the error to answer with, which is nil only for a success that is on record.
func (s *Service) writeAuditRecord(r *Record, failure error) error {
	if failure == nil {
		r.Allowed = true
		s.addAccounts(r)
		return s.writeRecords(r)
	}

	refusal, isRefusal := errors.AsType[*api.Error](failure)
	if !isRefusal {
		refusal = s.unavailable("the request could not be completed", failure)
	}
	// Recording these would let a flood fill the log in spite of its limit.
	if refusal.Code == api.RateLimited && r.Kind != kindLogin {
		return refusal
	}
	r.Allowed = false
	r.Code = refusal.Code
	r.Reason = refusal.Message
	s.addAccounts(r)
	if err := s.writeRecords(r); err != nil {
		return err
	}
	// Some errors are shared between requests, so this one is copied.
	recorded := *refusal
	recorded.DecisionID = r.ID
	return &recorded
}

// addAccounts names the accounts of a record's principal and role, if the request ended before it
// came to those. An account is shown only the records that name it.
func (s *Service) addAccounts(r *Record) {
	lacksAccount := r.Principal != "" && r.Account == ""
	lacksRoleAccount := r.Role != "" && r.RoleAccount == "" && r.Revision == 0
	if !lacksAccount && !lacksRoleAccount {
		return
	}
	objects, err := s.config.Directory.Lookup(Query{Principal: r.Principal, Role: r.Role})
	if err != nil {
		return // the record must be written all the same
	}
	if lacksAccount && objects.Principal != nil {
		r.Account = objects.Principal.Account
	}
	if lacksRoleAccount && objects.Role != nil {
		r.RoleAccount = objects.Role.Account
	}
}
