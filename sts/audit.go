package sts

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Auditor keeps records.
type Auditor interface {
	// Write returns nil only if the records would outlive a crash of the process.
	Write(records ...*Record) error
}

// A Record is one decision, mint or change. It never holds a token or a key.
type Record struct {
	ID        string    `json:"id"`
	Time      time.Time `json:"time"`
	Kind      string    `json:"kind"` // assume-role, evaluate, authorize, mint, login, exchange or change
	RequestID string    `json:"request_id,omitzero"`
	SourceIP  string    `json:"source_ip,omitzero"`
	// Caller is the principal whose bearer token came with the request.
	Caller string `json:"caller,omitzero"`

	Account   string `json:"account,omitzero"`
	Principal string `json:"principal,omitzero"`
	Role      string `json:"role,omitzero"`
	// Binding and Statement, with Role, name what decided.
	Binding     string `json:"binding,omitzero"`
	Statement   string `json:"statement,omitzero"`
	SessionName string `json:"session_name,omitzero"`
	// TokenID ties an evaluation to the record in which its token was issued.
	TokenID string `json:"token_id,omitzero"`
	// Epoch tells the tokens that a revocation of their principal or role has ended.
	Epoch    int64  `json:"epoch,omitzero"`
	APIKeyID string `json:"api_key_id,omitzero"`
	Action   string `json:"action,omitzero"`
	Resource string `json:"resource,omitzero"`
	// Env is set where attestation was verified.
	Env *env.Env `json:"env,omitzero"`

	Allowed bool     `json:"allowed"`
	Code    api.Code `json:"code,omitzero"`
	// Reason is what the caller was told, and Detail what the deciding policy said.
	Reason string `json:"reason,omitzero"`
	Detail string `json:"detail,omitzero"`

	// Before and After are the object in a change.
	Before json.RawMessage `json:"before,omitzero"`
	After  json.RawMessage `json:"after,omitzero"`
}

// NewRecord begins the record of a request.
func NewRecord(kind string, caller Caller, now time.Time) *Record {
	return &Record{ID: newID(), Time: now.UTC(), Kind: kind, RequestID: caller.RequestID, SourceIP: caller.SourceIP}
}

// newID returns a record's id, which sorts by time. It cannot fail: crypto/rand does not.
func newID() string { return uuid.Must(uuid.NewV7()).String() }

func (r *Record) about(t *token) {
	r.Account, r.Principal, r.Role, r.SessionName, r.TokenID = t.Tenant, t.Subject, t.Role, t.SessionName, t.ID
	r.Epoch, r.APIKeyID = t.Epoch, t.APIKeyID
}

func (s *Service) write(records ...*Record) error {
	if err := s.config.Auditor.Write(records...); err != nil {
		return s.unavailable("the audit log cannot be written", err)
	}
	return nil
}

// conclude writes the record of a request that ended in outcome, and returns
// the error to answer with.
func (s *Service) conclude(r *Record, outcome error) error {
	refusal, refused := errors.AsType[*api.Error](outcome)
	if outcome != nil && !refused {
		refusal = s.unavailable("the request could not be completed", outcome)
	}
	if refused && refusal.Code == api.RateLimited && r.Kind != "login" { // or a flood would fill the log all the same
		return refusal
	}
	if r.Allowed = outcome == nil; !r.Allowed {
		r.Code, r.Reason = refusal.Code, refusal.Message
	}
	if err := s.write(r); err != nil || r.Allowed {
		return err
	}
	recorded := *refusal
	recorded.DecisionID = r.ID
	return &recorded
}
