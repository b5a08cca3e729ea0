package signin

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const maxFailures, lockOut = 10, 15 * time.Minute

var errWrong = refuse("the name, the password or the one-time code is wrong")

// Login exchanges a password, and a one-time code if the person has enrolled, for a token.
func (d *Service) Login(ctx context.Context, caller sts.Caller, req api.LoginRequest) (*api.TokenResponse, error) {
	if req.Username == "" || req.Password == "" || len(req.Password) > maxPassword {
		return nil, api.Errorf(api.InvalidRequest,
			"give a username, which is the principal's id or <account>/<name>, and a password; in JSON or as Basic")
	}
	if req.Audience = cmp.Or(req.Audience, api.IAM); req.Scopes == nil {
		req.Scopes = []string{api.IAM}
	}
	// Failures count against the id, so that another way to write it gives no more guesses.
	id := d.Registry.PrincipalID(req.Username)
	return d.STS.SignIn(ctx, caller, sts.SignIn{Method: sts.MethodPassword, Principal: id, Check: func() error {
		_, err := d.prove(ctx, id, req.Password, req.TOTP)
		return err
	}}, req.TokenRequest)
}

// prove checks a password and, if the person has enrolled, a code. It returns the credentials that they matched.
func (d *Service) prove(ctx context.Context, id, password, code string) (credentials iam.Credentials, err error) {
	err = d.hasher.do(ctx, func() (err error) {
		if err := d.countAttempt(ctx, id); err != nil {
			return err
		}
		if credentials, err = d.Registry.Credentials(ctx, id); err != nil {
			return err
		}
		if !matches(password, credentials.Password) {
			return errWrong
		}
		if credentials.TOTP != nil {
			if err := d.spendCode(ctx, id, credentials.TOTP, code); err != nil {
				return err
			}
		}
		return Unlock(ctx, d.Store, d.DataKey, id)
	})
	return credentials, err
}

// attemptsKey hides the name, which may be a password that was typed in the wrong field.
func attemptsKey(dataKey []byte, name string) string {
	mac := hmac.New(sha256.New, dataKey)
	mac.Write([]byte("attempts " + name))
	return fmt.Sprintf("attempts/%.16x", mac.Sum(nil))
}

// countAttempt takes each as failed until it succeeds, so that guessing in parallel gains nothing.
func (d *Service) countAttempt(ctx context.Context, name string) error {
	return store.Change(ctx, d.Store, attemptsKey(d.DataKey, name), func(old []byte) (store.Op, error) {
		var attempts struct {
			Count int       `json:"count"`
			Until time.Time `json:"until"`
		}
		if strictjson.UnmarshalOwn(old, &attempts) != nil || !d.Now().Before(attempts.Until) {
			attempts.Count = 0
		}
		if attempts.Count >= maxFailures {
			refusal := api.Errorf(api.RateLimited, "after %d failures the name is locked for %v, or until an administrator resets it", maxFailures, lockOut)
			refusal.RetryAfter = int(attempts.Until.Sub(d.Now()).Seconds()) + 1
			return store.Op{}, refusal
		}
		attempts.Count, attempts.Until = attempts.Count+1, d.Now().Add(lockOut)
		value, err := strictjson.Marshal(attempts)
		return store.Op{Value: value, TTL: lockOut}, err
	})
}

// Unlock forgets a name's failures.
func Unlock(ctx context.Context, s store.Store, dataKey []byte, name string) error {
	_, err := s.Commit(ctx, store.Txn{Then: []store.Op{{Key: attemptsKey(dataKey, name), Delete: true}}})
	return err
}

// own changes the caller's credentials, once it has shown its password again.
func (d *Service) own(ctx context.Context, caller sts.Caller, password, code string, change func(id, tokenID string) (iam.CredentialChange, error)) error {
	id, tokenID, err := d.self(caller)
	if err != nil {
		return err
	}
	proven, err := d.prove(ctx, id, password, code)
	if errors.Is(err, errWrong) { // 401 would say that the token is bad
		return api.Errorf(api.Forbidden, "the password or the one-time code is wrong")
	} else if err != nil {
		return err
	}
	c, err := change(id, tokenID)
	if err != nil {
		return err
	}
	edit := c.Edit
	c.Edit = func(now *iam.Credentials) error {
		if now.Password != proven.Password {
			return api.Errorf(api.PreconditionFailed, "the password has just been changed")
		}
		return edit(now)
	}
	return d.Registry.ChangeOwnCredentials(ctx, caller, id, c)
}

func (d *Service) self(caller sts.Caller) (id, tokenID string, err error) {
	authority, err := d.STS.Authority(caller)
	if err != nil {
		return "", "", err
	}
	tokenID, err = authority.OwnToken()
	return authority.Principal(), tokenID, err
}

func (d *Service) hashNew(ctx context.Context, password string) (hashed string, err error) {
	err = d.hasher.do(ctx, func() error {
		hashed, err = HashPassword(password)
		return err
	})
	return hashed, err
}

// A PasswordChange is a person's own. TOTP is needed if they have enrolled.
type PasswordChange struct {
	Password    string `json:"password"`
	TOTP        string `json:"totp,omitzero"`
	NewPassword string `json:"new_password"`
}

// ChangePassword also ends the person's other tokens.
func (d *Service) ChangePassword(ctx context.Context, caller sts.Caller, req PasswordChange) error {
	if _, _, err := d.self(caller); err != nil {
		return err
	}
	hashed, err := d.hashNew(ctx, req.NewPassword)
	if err != nil {
		return err
	}
	return d.own(ctx, caller, req.Password, req.TOTP, func(_, tokenID string) (iam.CredentialChange, error) {
		return iam.CredentialChange{Action: "iam:ChangePassword", EndsTokens: true, Spares: tokenID, Edit: func(c *iam.Credentials) error {
			c.Password = hashed
			return nil
		}}, nil
	})
}

// A Reset is an administrator's. It sets a password, removes the second factor, or both.
type Reset struct {
	Password   string `json:"password,omitzero"`
	RemoveTOTP bool   `json:"remove_totp,omitzero"`
}

// Change returns the reset as the registry takes it, given the password's hash.
func (r Reset) Change(hashed string) iam.CredentialChange {
	return iam.CredentialChange{Action: iam.ActionResetPassword, EndsTokens: true, Edit: func(c *iam.Credentials) error {
		if c.Password = cmp.Or(hashed, c.Password); r.RemoveTOTP {
			c.TOTP, c.NextTOTP = nil, nil
		}
		return nil
	}}
}

// Reset also ends the person's tokens, and any lock-out.
func (d *Service) Reset(ctx context.Context, caller sts.Caller, id string, req Reset) (err error) {
	if _, err := d.STS.AuthorizeAnywhere(ctx, caller, iam.ActionResetPassword); err != nil {
		return err
	}
	var hashed string
	if req.Password != "" || !req.RemoveTOTP {
		if hashed, err = d.hashNew(ctx, req.Password); err != nil {
			return err
		}
	}
	if err := d.Registry.ResetCredentials(ctx, caller, id, req.Change(hashed)); err != nil {
		return err
	}
	return Unlock(ctx, d.Store, d.DataKey, d.Registry.PrincipalID(id))
}
