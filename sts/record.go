package sts

import (
	"cmp"
	"encoding/json"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Auditor keeps records.
type Auditor interface {
	// Write returns nil only if the records would outlive a crash of the process. It gives each
	// an ID, which callers get as the decision_id, and changes nothing else.
	Write(records ...*Record) error
}

// The kinds of record that policies decide. The others are mint, login, exchange and change.
const (
	KindAssumeRole = "assume-role"
	KindEvaluate   = "evaluate"
	// KindAuthorize is a call of Vouchsafe's own API.
	KindAuthorize = "authorize"
)

// A Record is one decision, mint or change. It never holds a token or a key.
type Record struct {
	ID        string    `json:"id,omitzero"`
	Time      time.Time `json:"time"`
	Kind      string    `json:"kind"`
	RequestID string    `json:"request_id,omitzero"`
	SourceIP  string    `json:"source_ip,omitzero"`
	// Caller is the principal whose bearer token came with the request. The two ids are
	// those of that token and its API key, where these are not the ones that the record is about.
	Caller         string `json:"caller,omitzero"`
	CallerTokenID  string `json:"caller_token_id,omitzero"`
	CallerAPIKeyID string `json:"caller_api_key_id,omitzero"`
	// CallerAccount is that token's account, and CallerRole its role, if it is a role token.
	CallerAccount string `json:"caller_account,omitzero"`
	CallerRole    string `json:"caller_role,omitzero"`

	// Account is the principal's, or in a change the object's.
	Account     string `json:"account,omitzero"`
	Principal   string `json:"principal,omitzero"`
	Role        string `json:"role,omitzero"`
	RoleAccount string `json:"role_account,omitzero"`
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
	// Proven is set if a valid DPoP proof came with the request.
	Proven bool `json:"proven,omitzero"`

	Allowed bool     `json:"allowed"`
	Code    api.Code `json:"code,omitzero"`
	// Reason is what the caller was told. Neither it nor Detail quotes a policy.
	Reason string     `json:"reason,omitzero"`
	Detail string     `json:"detail,omitzero"`
	Risks  []env.Risk `json:"risks,omitzero"` // that were not accepted

	// Revision is that of the objects, where they were consulted or changed. Bindings are the ids of those that were looked at.
	Revision int64    `json:"revision,omitzero"`
	Bindings []string `json:"bindings,omitzero"`
	// About and Facts are those of a [Target], or Facts those of a resource about to be registered.
	About string    `json:"about,omitzero"`
	Facts *Resource `json:"facts,omitzero"`
	// Session and Env are the same in all records with one TokenID.
	Session *SessionFacts `json:"session,omitzero"`
	Env     *env.Env      `json:"env,omitzero"`
	// Shown is the attestation that came with an evaluation.
	Shown   *env.Env       `json:"shown,omitzero"`
	Context map[string]any `json:"context,omitzero"`
	// ShownVouchedIn and ShownKeyBound are for Shown what [SessionFacts] has for the token's claims.
	ShownVouchedIn []string `json:"shown_vouched_in,omitzero"`
	ShownKeyBound  bool     `json:"shown_key_bound,omitzero"`
	// Plaintext is set if a secret was asked for with attestation, and with no key to encrypt it to.
	Plaintext bool `json:"plaintext,omitzero"`
	// ProfileHidden is set if a service asked about a principal of an account in which it may not read them.
	ProfileHidden bool `json:"profile_hidden,omitzero"`

	// Before and After are the object in a change.
	Before json.RawMessage `json:"before,omitzero"`
	After  json.RawMessage `json:"after,omitzero"`
}

// SessionFacts are what policies see of a token, beyond its claims.
type SessionFacts struct {
	Audience      string         `json:"audience"`
	IssuedAt      time.Time      `json:"issued_at"`
	SourceIP      string         `json:"source_ip,omitzero"`
	Authenticated bool           `json:"authenticated,omitzero"`
	Scopes        []string       `json:"scopes,omitzero"`
	Context       map[string]any `json:"context,omitzero"`
	// Unscoped is set where a service asked about a principal, with no token.
	Unscoped bool `json:"unscoped,omitzero"`
	// KeyBound is session.key_bound.
	KeyBound bool `json:"key_bound,omitzero"`
	// VouchedIn is the account, or "system", in which a caller vouched for the token's claims, if one had to.
	VouchedIn string `json:"vouched_in,omitzero"`
}

// NewRecord begins the record of a request.
func NewRecord(kind string, caller Caller, now time.Time) *Record {
	return &Record{Time: now.UTC(), Kind: kind, RequestID: redactText(caller.RequestID), SourceIP: caller.SourceIP}
}

// Claims returns those that a decision rested on, or nil.
func (r *Record) Claims() *env.Env { return cmp.Or(r.Env, r.Shown) }

func (r *Record) about(t *token) {
	r.Account, r.Principal, r.Role, r.SessionName, r.TokenID = t.Tenant, t.Subject, t.Role, t.SessionName, t.ID
	r.Epoch, r.APIKeyID, r.Env, r.Session = t.Epoch, t.APIKeyID, t.Env, t.facts
	if r.SessionName = redactText(r.SessionName); r.Session == nil {
		r.Session = t.sessionFacts()
	}
}

func (t *token) sessionFacts() *SessionFacts {
	return &SessionFacts{
		Audience: t.Audience, IssuedAt: time.Unix(t.IssuedAt, 0).UTC(), SourceIP: t.SourceIP, Authenticated: t.Authenticated, Scopes: t.Scopes, Context: redact(t.Custom),
		KeyBound: t.keyBound(), VouchedIn: t.VouchedIn,
	}
}

func (r *Record) calledWith(t *token) {
	r.Caller, r.CallerTokenID, r.CallerAPIKeyID = t.Subject, t.ID, t.APIKeyID
	r.CallerAccount, r.CallerRole = t.Tenant, t.Role
}

// Sign names the caller in a record.
func (a *Authority) Sign(r *Record) { r.calledWith(a.token) }

// record notes a verdict, and what it takes to reach it again.
func (s *session) record(v verdict, r *Record) {
	r.Allowed, r.Code, r.Reason, r.Risks, r.Statement = v.allowed(), v.code, v.reason, v.risks, v.policy.Statement
	if role := cmp.Or(v.role, s.Objects.Role); role != nil {
		r.Role, r.RoleAccount, r.Binding = role.ID, role.Account, v.binding
	}
	r.Proven = s.proven
	r.Revision = max(s.Revision, 1)
	r.Plaintext = s.plaintext && r.Action == actionGetSecret
	r.ProfileHidden = s.hideProfile
	for i := range s.Bindings {
		r.Bindings = append(r.Bindings, s.Bindings[i].ID)
	}
}

// recordable leaves out what would let any caller write megabytes to the log.
func (r *Resource) recordable() *Resource {
	if r == nil {
		return nil
	}
	const most = 4 << 10
	facts, size := &Resource{Project: r.Project, CreatedBy: r.CreatedBy}, strictjson.Size(r.Attributes)
	for name, value := range r.Tags {
		size += len(name) + len(value)
	}
	if len(r.Project) > most {
		facts.Project = ""
	} else if size <= most {
		facts.Tags, facts.Attributes = r.Tags, redact(r.Attributes)
	}
	return facts
}

func (s *Service) write(records ...*Record) error {
	if err := s.config.Auditor.Write(records...); err != nil {
		return s.unavailable("the audit log cannot be written", err)
	}
	return nil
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
	s.addAccounts(r)
	if err := s.write(r); err != nil || r.Allowed {
		return err
	}
	recorded := *refusal
	recorded.DecisionID = r.ID
	return &recorded
}
