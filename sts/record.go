package sts

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The kinds of record that policies decide.
const (
	KindAssumeRole = "assume-role"
	KindEvaluate   = "evaluate"
	// KindAuthorize is a call of Vouchsafe's own API.
	KindAuthorize = "authorize"
)

// The service's other kinds of record. The embedding program may add its own, such as "change".
const (
	kindMint     = "mint"
	kindLogin    = "login"
	kindExchange = "exchange"
)

// A Record is one decision, mint or change. It never contains a token or a key.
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
	// Epoch is the token's. A revocation of its principal or role applies if its sequence is higher.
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

	// Revision is that of the objects, where they were consulted or changed.
	// Bindings are the ids of those that were looked at.
	Revision int64    `json:"revision,omitzero"`
	Bindings []string `json:"bindings,omitzero"`
	// About and Facts are those of a [Target], or Facts those of a resource about to be registered.
	About string    `json:"about,omitzero"`
	Facts *Resource `json:"facts,omitzero"`
	// Session and Env are the same in all records with one TokenID.
	Session *SessionFacts `json:"session,omitzero"`
	Env     *env.Env      `json:"env,omitzero"`
	// Shown has the claims of the attestation that was presented with an evaluation.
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
	return new(newRecord(kind, caller, now))
}

func newRecord(kind string, caller Caller, now time.Time) Record {
	return Record{Time: now.UTC(), Kind: kind, RequestID: redactText(caller.RequestID), SourceIP: caller.SourceIP}
}

// Claims returns those that a decision rested on, or nil.
func (r *Record) Claims() *env.Env { return cmp.Or(r.Env, r.Shown) }

// setCaller names the token that came as the caller's own credential.
func (r *Record) setCaller(t *token) {
	r.Caller = t.Subject
	r.CallerAccount = t.Tenant
	r.CallerRole = t.Role
	r.CallerTokenID = t.ID
	r.CallerAPIKeyID = t.APIKeyID
}

// setParties names the principal and the role of a request to assume that role.
func (r *Record) setParties(objects *Objects) {
	r.Principal = objects.Principal.ID
	r.Account = objects.Principal.Account
	r.Role = objects.Role.ID
	r.RoleAccount = objects.Role.Account
	r.Resource = roleTarget(objects.Role).ARN.String()
}

// setIssued names a role token that has been signed.
func (r *Record) setIssued(t *token) {
	r.TokenID = t.ID
	r.Epoch = t.Epoch
	r.APIKeyID = t.APIKeyID
}

// setToken names the token that the record is about, with all that policies see of it.
func (r *Record) setToken(t *token) {
	r.setIssued(t)
	r.Account = t.Tenant
	r.Principal = t.Subject
	r.Role = t.Role
	r.SessionName = redactText(t.SessionName)
	r.Env = t.Env
	r.Session = t.facts
	if r.Session == nil {
		r.Session = t.sessionFacts()
	}
}

// setSession is setToken for an evaluation, whose token is nil if it was not ours.
func (r *Record) setSession(s session) {
	if s.token == nil {
		return
	}
	r.setToken(s.token)
	if s.askedByID {
		// Such a token is never cached, so its facts are not shared.
		r.Session.Unscoped = true
	}
}

func (t *token) sessionFacts() *SessionFacts {
	return &SessionFacts{
		Audience:      t.Audience,
		IssuedAt:      time.Unix(t.IssuedAt, 0).UTC(),
		SourceIP:      t.SourceIP,
		Authenticated: t.Authenticated,
		Scopes:        t.Scopes,
		Context:       redact(t.Custom),
		KeyBound:      t.isKeyBound(),
		VouchedIn:     t.VouchedIn,
	}
}

func (r *Record) setPresented(presented presentedAttestation) {
	r.Shown = presented.claims
	r.ShownVouchedIn = presented.vouchedIn
	r.ShownKeyBound = presented.keyBound
}

// copies returns n copies of the record, which take one allocation together.
func (r *Record) copies(n int) []*Record {
	records := make([]Record, n)
	pointers := make([]*Record, n)
	for i := range records {
		records[i] = *r
		pointers[i] = &records[i]
	}
	return pointers
}

// setAccess names one access of an evaluation.
// pending is the resource that the caller is about to register, or nil.
func (r *Record) setAccess(a *access, pending *Resource) {
	r.Action = a.Action
	r.Resource = redactText(a.Resource)
	r.Context = a.recordedContext
	r.Facts = pending.recordable()
}

// setInvalidPrincipal denies a question by id about a principal that is unknown or disabled. The caller is told
// only that it has no such role, so that it cannot test which principals exist.
func (r *Record) setInvalidPrincipal(cause error) {
	denial := denyNoRole(r.Principal, r.Action)
	r.Code = denial.code
	r.Reason = denial.reason
	r.Detail = cause.Error()
}

// setDecision notes a verdict, and what a replay needs to reach it again.
func (r *Record) setDecision(objects *Objects, s *session, v verdict) {
	r.Allowed = v.allowed()
	r.Code = v.denialCode()
	r.Reason = v.reason
	r.Risks = v.risks
	r.Statement = v.policy.Statement
	if role := cmp.Or(v.role, objects.Role); role != nil {
		r.Role = role.ID
		r.RoleAccount = role.Account
		r.Binding = v.binding
	}

	// A directory need not count revisions, but zero would mean that nothing was decided.
	r.Revision = max(objects.Revision, 1)
	r.Proven = s.proven
	r.Plaintext = s.plaintext && r.Action == actionGetSecret
	for i := range objects.Bindings {
		r.Bindings = append(r.Bindings, objects.Bindings[i].ID)
	}
}

// maxRecordedFacts keeps a caller from writing megabytes to the log with each request.
const maxRecordedFacts = 4 << 10

// recordable returns what a record may have of a resource, which may be nil.
func (r *Resource) recordable() *Resource {
	if r == nil {
		return nil
	}
	facts := &Resource{CreatedBy: r.CreatedBy}
	if len(r.Project) > maxRecordedFacts {
		return facts
	}
	facts.Project = r.Project

	size := strictjson.Size(r.Attributes)
	for name, value := range r.Tags {
		size += len(name) + len(value)
	}
	if size <= maxRecordedFacts {
		facts.Tags = r.Tags
		facts.Attributes = redact(r.Attributes)
	}
	return facts
}
