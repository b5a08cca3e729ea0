package sts

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A SignIn is a credential other than an API key, which the embedding program checks.
type SignIn struct {
	// Method is [MethodPassword], [MethodOIDC] or [MethodCertificate].
	Method string
	// Principal is whom the credential names, if there is such a principal.
	Principal string
	// Check returns nil if the credential is good. Revoking the principal while it runs revokes the new token too.
	Check func() error
	// NotAfter, if set, is when the credential expires.
	NotAfter time.Time
}

// SignIn returns a short token of a principal, and records the attempt whatever comes of it.
func (s *Service) SignIn(
	_ context.Context, caller Caller, credential SignIn, req api.TokenRequest,
) (*api.TokenResponse, error) {
	record := NewRecord(kindLogin, caller, s.config.Now())
	record.Detail = credential.Method
	if err := checkTokenRequest(req); err != nil {
		return nil, err
	}
	if err := s.failures.Check(caller.SourceIP, record.Time); err != nil {
		return nil, err
	}
	objects, err := s.lookup(Query{Principal: credential.Principal})
	if err != nil {
		return nil, err
	}
	// An unknown name stays out of the log, since it may be a password in the wrong field.
	if objects.Principal != nil {
		record.Principal = objects.Principal.ID
		record.Account = objects.Principal.Account
	}

	// A password is slow to check, so it counts as a failure until it is known to be good.
	// Otherwise a whole queue of guesses would pass the limit before the first of them had failed.
	countedEarly := credential.Method == MethodPassword
	if countedEarly {
		if err := s.failures.Take(caller.SourceIP, record.Time); err != nil {
			return nil, err
		}
	}
	answer, refusal := s.signIn(objects, credential, req, record)
	failed := api.CodeOf(refusal) == api.Unauthenticated
	if failed && !countedEarly {
		_ = s.failures.Take(caller.SourceIP, record.Time) // the next attempt meets the limit
	}
	if !failed && countedEarly {
		s.failures.Refund(caller.SourceIP, s.config.Now())
	}

	if err := s.writeAuditRecord(record, refusal); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) signIn(
	objects *Objects, credential SignIn, req api.TokenRequest, record *Record,
) (*api.TokenResponse, error) {
	from := origin{method: credential.Method, epoch: objects.Revocations.latest(), notAfter: credential.NotAfter}
	if err := credential.Check(); err != nil {
		return nil, err
	}
	principal := objects.Principal
	if principal == nil || !principal.Enabled || objects.Revocations.revokesPrincipalAfter(from.epoch, principal) {
		return nil, api.Errorf(api.Unauthenticated, "the principal is disabled, or its tokens have just been revoked")
	}
	return s.issue(objects, req, from, record)
}
