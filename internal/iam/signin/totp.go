package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const stepSeconds = 30

// spendCode takes the code of the present step, or of the one on either side, once.
func (d *Service) spendCode(ctx context.Context, id string, sealed []byte, code string) error {
	secret, err := d.sealer.Open(sealed, "totp "+id)
	if err != nil {
		return fmt.Errorf("the TOTP secret of %s: %w", id, err)
	}
	now := uint64(d.Now().Unix() / stepSeconds)
	for step := now - 1; step <= now+1; step++ {
		if valid, _ := hotp.ValidateCustom(strings.ReplaceAll(code, " ", ""), step, string(secret), hotp.ValidateOpts{Digits: otp.DigitsSix}); !valid {
			continue // also a code of the wrong length
		}
		ledger, began := store.Ledger{Store: d.Store}, time.Unix(int64(step)*stepSeconds, 0)
		first, _, err := ledger.SpendMadeAt(ctx, fmt.Sprintf("totp/%s/%d", id, step), 5*stepSeconds*time.Second, began)
		if err != nil || first {
			return err
		}
	}
	return errWrong
}

// A Proof is a person's password and, where one is needed, a one-time code.
type Proof struct {
	Password string `json:"password"`
	TOTP     string `json:"totp,omitzero"`
}

// An Enrolment is what an authenticator app needs.
type Enrolment struct {
	Secret string `json:"secret"`
	URI    string `json:"uri"`
}

// EnrolTOTP makes a secret, which counts once [Service.ConfirmTOTP] has seen a code of it.
func (d *Service) EnrolTOTP(ctx context.Context, caller sts.Caller, proof Proof) (enrolment Enrolment, err error) {
	err = d.own(ctx, caller, proof.Password, proof.TOTP, func(id, _ string) (iam.CredentialChange, error) {
		key, err := totp.Generate(totp.GenerateOpts{Issuer: "Vouchsafe", AccountName: id})
		if err != nil {
			return iam.CredentialChange{}, err
		}
		enrolment = Enrolment{key.Secret(), key.URL()}
		return iam.CredentialChange{Action: "iam:EnrolTOTP", Edit: func(c *iam.Credentials) error {
			c.NextTOTP = d.sealer.Seal([]byte(key.Secret()), "totp "+id)
			return nil
		}}, nil
	})
	return enrolment, err
}

// ConfirmTOTP takes a code of the new secret, and no password. From then on each login needs one.
func (d *Service) ConfirmTOTP(ctx context.Context, caller sts.Caller, proof Proof) error {
	id, _, err := d.self(caller)
	if err != nil {
		return err
	}
	held, err := d.Registry.Credentials(ctx, id)
	if err == nil && held.NextTOTP == nil {
		return api.Errorf(api.InvalidRequest, "there is no enrolment to confirm; POST /auth/totp begins one")
	} else if err == nil {
		err = d.countAttempt(ctx, id)
	}
	if err == nil {
		err = d.spendCode(ctx, id, held.NextTOTP, proof.TOTP)
	}
	if errors.Is(err, errWrong) {
		return api.Errorf(api.InvalidRequest, "the one-time code is wrong; check the device's clock")
	} else if err != nil {
		return err
	}
	return cmp.Or(Unlock(ctx, d.Store, d.DataKey, id), d.Registry.ChangeOwnCredentials(ctx, caller, id, iam.CredentialChange{Action: "iam:ConfirmTOTP", Edit: func(c *iam.Credentials) error {
		c.TOTP, c.NextTOTP = held.NextTOTP, nil
		return nil
	}}))
}

// RemoveTOTP takes the password and a last code.
func (d *Service) RemoveTOTP(ctx context.Context, caller sts.Caller, proof Proof) error {
	return d.own(ctx, caller, proof.Password, proof.TOTP, func(string, string) (iam.CredentialChange, error) {
		return iam.CredentialChange{Action: "iam:RemoveTOTP", Edit: Reset{RemoveTOTP: true}.Change("").Edit}, nil
	})
}

// A Profile describes the caller.
type Profile struct {
	Principal   string `json:"principal_id"`
	Account     string `json:"account_id"`
	HasPassword bool   `json:"has_password"`
	HasTOTP     bool   `json:"has_totp"`
}

// Profile says who the caller is.
func (d *Service) Profile(ctx context.Context, caller sts.Caller) (Profile, error) {
	authority, err := d.STS.Authority(caller)
	if err != nil {
		return Profile{}, err
	}
	var held iam.Credentials
	if _, errRole := authority.OwnToken(); errRole == nil {
		held, err = d.Registry.Credentials(ctx, authority.Principal())
	}
	return Profile{authority.Principal(), authority.Account(), held.Password != "", held.TOTP != nil}, err
}
