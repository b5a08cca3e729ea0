package signin

import (
	"cmp"
	"context"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// errWrongCredentials does not say which part is wrong, so that nobody can learn names, or guess one part at a time.
var errWrongCredentials = unauthenticated("the name, the password or the one-time code is wrong")

// A Proof is a person's password and, where one is needed, a one-time code.
type Proof struct {
	Password string `json:"password"`
	TOTP     string `json:"totp,omitzero"`
}

// Login exchanges a password, and a one-time code if the person has enrolled, for a token.
func (s *Service) Login(ctx context.Context, caller sts.Caller, req api.LoginRequest) (*api.TokenResponse, error) {
	if req.Username == "" || req.Password == "" || len(req.Password) > maxPasswordBytes {
		return nil, api.Errorf(api.InvalidRequest,
			"give a username, which is the principal's id or <account>/<name>, and a password; in JSON or as Basic")
	}
	req.Audience = cmp.Or(req.Audience, api.IAM)
	if req.Scopes == nil {
		req.Scopes = []string{api.IAM}
	}
	// Failures count against the id, so that another way to write the name gives no more guesses.
	id := s.Registry.PrincipalID(req.Username)
	check := func() error {
		_, err := s.verifyProof(ctx, id, Proof{Password: req.Password, TOTP: req.TOTP})
		return err
	}
	credential := sts.SignIn{Method: sts.MethodPassword, Principal: id, Check: check}
	return s.STS.SignIn(ctx, caller, credential, req.TokenRequest)
}

// verifyProof checks a password and, if the person has enrolled, a one-time code.
// It returns the credentials that they matched.
func (s *Service) verifyProof(ctx context.Context, id string, proof Proof) (object.Credentials, error) {
	if err := s.hashLimiter.acquire(ctx); err != nil {
		return object.Credentials{}, err
	}
	defer s.hashLimiter.release()

	if err := s.countAttempt(ctx, id); err != nil {
		return object.Credentials{}, err
	}
	credentials, err := s.Registry.Credentials(ctx, id)
	if err != nil {
		return object.Credentials{}, err
	}
	// The password comes first, so that someone without it cannot use up a code.
	if !passwordMatches(proof.Password, credentials.Password) {
		return object.Credentials{}, errWrongCredentials
	}
	if credentials.TOTP != nil {
		if err := s.spendCode(ctx, id, credentials.TOTP, proof.TOTP); err != nil {
			return object.Credentials{}, err
		}
	}
	if err := Unlock(ctx, s.Store, s.DataKey, id); err != nil {
		return object.Credentials{}, err
	}
	return credentials, nil
}

// hashNewPassword is [HashPassword] within the limit on concurrent hashing.
func (s *Service) hashNewPassword(ctx context.Context, password string) (string, error) {
	if err := s.hashLimiter.acquire(ctx); err != nil {
		return "", err
	}
	defer s.hashLimiter.release()
	return HashPassword(password)
}

// A PasswordChange is a person's request to change their own password. TOTP is needed if they have enrolled.
type PasswordChange struct {
	Password    string `json:"password"`
	TOTP        string `json:"totp,omitzero"`
	NewPassword string `json:"new_password"`
}

// ChangePassword changes the caller's password, and revokes their other tokens.
func (s *Service) ChangePassword(ctx context.Context, caller sts.Caller, req PasswordChange) error {
	// A caller without a valid token must not be able to make the server hash.
	if _, err := s.authenticate(caller); err != nil {
		return err
	}
	hashed, err := s.hashNewPassword(ctx, req.NewPassword)
	if err != nil {
		return err
	}
	user, err := s.reauthenticate(ctx, caller, Proof{Password: req.Password, TOTP: req.TOTP})
	if err != nil {
		return err
	}
	return s.changeOwnCredentials(ctx, caller, user, iam.CredentialChange{
		Action:        "iam:ChangePassword",
		RevokesTokens: true,
		SparedTokenID: user.tokenID,
		Edit: func(c *object.Credentials) error {
			c.Password = hashed
			return nil
		},
	})
}

// A Reset is an administrator's request to set a person's password, remove their second factor, or both.
type Reset struct {
	Password   string `json:"password,omitzero"`
	RemoveTOTP bool   `json:"remove_totp,omitzero"`
}

// Change returns the reset as the registry takes it. hashed is the new password's hash, or "" to keep the old one.
func (r Reset) Change(hashed string) iam.CredentialChange {
	edit := func(c *object.Credentials) error {
		if hashed != "" {
			c.Password = hashed
		}
		if r.RemoveTOTP {
			return clearTOTP(c)
		}
		return nil
	}
	return iam.CredentialChange{Action: object.ActionResetPassword, RevokesTokens: true, Edit: edit}
}

// Reset resets a person's credentials, revokes their tokens, and lifts any lock-out.
func (s *Service) Reset(ctx context.Context, caller sts.Caller, id string, req Reset) error {
	// A caller who may reset nobody must not be able to make the server hash.
	// ResetCredentials checks the permission for this person.
	_, err := s.STS.AuthorizeAnywhere(ctx, caller, object.ActionResetPassword)
	if err != nil {
		return err
	}
	var hashed string
	onlyRemovesTOTP := req.RemoveTOTP && req.Password == ""
	if !onlyRemovesTOTP {
		hashed, err = s.hashNewPassword(ctx, req.Password)
		if err != nil {
			return err
		}
	}
	if err := s.Registry.ResetCredentials(ctx, caller, id, req.Change(hashed)); err != nil {
		return err
	}
	return Unlock(ctx, s.Store, s.DataKey, s.Registry.PrincipalID(id))
}
