package signin

import (
	"context"
	"errors"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has what lets people see and change their own credentials.

// A Profile describes the caller.
type Profile struct {
	Principal   string `json:"principal_id"`
	Account     string `json:"account_id"`
	HasPassword bool   `json:"has_password"`
	HasTOTP     bool   `json:"has_totp"`
}

// Profile says who the caller is. Only the principal's own token with the scope "iam" shows which credentials it has.
func (s *Service) Profile(ctx context.Context, caller sts.Caller) (Profile, error) {
	authority, err := s.STS.Authority(caller)
	if err != nil {
		return Profile{}, err
	}
	profile := Profile{Principal: authority.Principal(), Account: authority.Account()}
	if _, err := authority.OwnToken(); err == nil {
		credentials, err := s.Registry.Credentials(ctx, profile.Principal)
		if err != nil {
			return Profile{}, err
		}
		profile.HasPassword = credentials.Password != ""
		profile.HasTOTP = credentials.TOTP != nil
	}
	return profile, nil
}

// A signedInUser is a caller with a principal's own token.
type signedInUser struct {
	id      string
	tokenID string
}

// A verifiedUser is a signed-in user who has just given their password again.
type verifiedUser struct {
	signedInUser
	// passwordHash is the hash that the password matched.
	passwordHash string
}

// authenticate needs the principal's own token with the scope "iam", so that a
// role token or a narrower one gives no power over the principal's credentials.
func (s *Service) authenticate(caller sts.Caller) (signedInUser, error) {
	authority, err := s.STS.Authority(caller)
	if err != nil {
		return signedInUser{}, err
	}
	tokenID, err := authority.OwnToken()
	if err != nil {
		return signedInUser{}, err
	}
	return signedInUser{id: authority.Principal(), tokenID: tokenID}, nil
}

// reauthenticate checks the caller's password again, so that a stolen token is not enough to change credentials.
func (s *Service) reauthenticate(ctx context.Context, caller sts.Caller, proof Proof) (verifiedUser, error) {
	user, err := s.authenticate(caller)
	if err != nil {
		return verifiedUser{}, err
	}
	credentials, err := s.verifyProof(ctx, user.id, proof)
	if errors.Is(err, errWrongCredentials) {
		// A 401 would tell the client that its token is bad.
		return verifiedUser{}, api.Errorf(api.Forbidden, "the password or the one-time code is wrong")
	}
	if err != nil {
		return verifiedUser{}, err
	}
	return verifiedUser{signedInUser: user, passwordHash: credentials.Password}, nil
}

// changeOwnCredentials makes a change unless the password has changed since it
// was verified, so that someone with the old password cannot undo a reset.
func (s *Service) changeOwnCredentials(
	ctx context.Context, caller sts.Caller, user verifiedUser, change iam.CredentialChange,
) error {
	edit := change.Edit
	change.Edit = func(current *object.Credentials) error {
		if current.Password != user.passwordHash {
			return api.Errorf(api.PreconditionFailed, "the password has just been changed")
		}
		return edit(current)
	}
	return s.Registry.ChangeOwnCredentials(ctx, caller, user.id, change)
}
