package sts

import (
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Replay is [Record.Redecide] for every request whose outcome the objects can alter: also exchanges, lists
// and sign-ins, and with the role's need for a proof. ok is false if the request was refused
// before the record had what it takes, or if the record is of no request.
func (r *Record) Replay(objects Objects, now time.Time) (code api.Code, ok bool) {
	if !r.isReplayable() {
		return "", false
	}
	return api.CodeOf(r.replay(objects, now).err()), true
}

func (r *Record) isReplayable() bool {
	switch {
	case r.Session == nil:
		return false
	case r.Kind == kindExchange:
		return r.Allowed || deciding[r.Code] != "" || r.Code == api.InvalidTarget || r.Code == api.ProofRequired
	case r.isSignIn():
		return r.Allowed
	default:
		return r.Judged() || r.isListing()
	}
}

func (r *Record) isSignIn() bool { return r.Kind == "mint" || r.Kind == "login" }

// isListing reports whether the record is one of [Service.AuthorizeAnywhere].
func (r *Record) isListing() bool { return r.Kind == KindAuthorize && r.Revision == 0 }

func (r *Record) replay(objects Objects, now time.Time) verdict {
	s, v := r.restore(objects, now, nil)
	if !v.allowed() || r.isSignIn() {
		return v
	}
	s.proven = r.Proven
	if s.checkProof() != nil {
		return refuse(api.ProofRequired, "the role requires a proof")
	}
	switch {
	case r.Kind == kindExchange:
		if v := s.admit(); !v.allowed() {
			return v
		}
		return s.decideExchange(r.Resource, r.Time)
	case r.isListing():
		holder := &Authority{token: s.token, held: s, now: now}
		accounts, everywhere := holder.Reaches(r.Action)
		if len(accounts) == 0 && !everywhere {
			return refuse(api.AccessDenied, "the principal holds no role that allows it")
		}
		return passed
	default:
		return r.redo(objects, now, nil)
	}
}
