package signin

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pquerna/otp"
	"github.com/pquerna/otp/hotp"
	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the second factor: time-based one-time passwords (TOTP, RFC 6238).

const (
	// stepSeconds is how often the code changes.
	stepSeconds = 30
	// spentCodeTTL is how long a used code is remembered. It exceeds the three steps for which a code is accepted.
	spentCodeTTL = 5 * stepSeconds * time.Second
)

// totpSealContext binds a sealed secret to its principal, so that it cannot be copied to another in the store.
func totpSealContext(id string) string {
	return "totp " + id
}

// spendCode accepts the code of the present step or, for a clock that is off, of the one
// on either side. It accepts each code once, so that someone who saw it cannot replay it.
func (s *Service) spendCode(ctx context.Context, id string, sealedSecret []byte, code string) error {
	secret, err := s.sealer.Open(sealedSecret, totpSealContext(id))
	if err != nil {
		return fmt.Errorf("the TOTP secret of %s: %w", id, err)
	}
	ledger := store.Ledger{Store: s.Store}
	currentStep := uint64(s.Now().Unix() / stepSeconds)
	for step := currentStep - 1; step <= currentStep+1; step++ {
		if !codeMatches(code, step, string(secret)) {
			continue
		}
		key := fmt.Sprintf("totp/%s/%d", id, step)
		stepStart := time.Unix(int64(step)*stepSeconds, 0)
		isFirstUse, _, err := ledger.SpendMadeAt(ctx, key, spentCodeTTL, stepStart)
		if err != nil {
			return err
		}
		if isFirstUse {
			return nil
		}
	}
	return errWrongCredentials
}

func codeMatches(code string, step uint64, secret string) bool {
	digits := strings.ReplaceAll(code, " ", "")
	// The error is for a code of the wrong length, which is just another wrong code.
	valid, _ := hotp.ValidateCustom(digits, step, secret, hotp.ValidateOpts{Digits: otp.DigitsSix})
	return valid
}

// An Enrolment is what an authenticator app needs.
type Enrolment struct {
	Secret string `json:"secret"`
	URI    string `json:"uri"`
}

// EnrolTOTP makes a secret, which takes effect once [Service.ConfirmTOTP] has seen one of its codes.
func (s *Service) EnrolTOTP(ctx context.Context, caller sts.Caller, proof Proof) (Enrolment, error) {
	user, err := s.reauthenticate(ctx, caller, proof)
	if err != nil {
		return Enrolment{}, err
	}
	key, err := totp.Generate(totp.GenerateOpts{Issuer: "Vouchsafe", AccountName: user.id})
	if err != nil {
		return Enrolment{}, err
	}
	err = s.changeOwnCredentials(ctx, caller, user, iam.CredentialChange{
		Action: "iam:EnrolTOTP",
		Edit: func(c *object.Credentials) error {
			c.NextTOTP = s.sealer.Seal([]byte(key.Secret()), totpSealContext(user.id))
			return nil
		},
	})
	if err != nil {
		return Enrolment{}, err
	}
	return Enrolment{Secret: key.Secret(), URI: key.URL()}, nil
}

// ConfirmTOTP takes a code of the new secret, and no password. From then on each login needs a code.
func (s *Service) ConfirmTOTP(ctx context.Context, caller sts.Caller, proof Proof) error {
	user, err := s.authenticate(caller)
	if err != nil {
		return err
	}
	credentials, err := s.Registry.Credentials(ctx, user.id)
	if err != nil {
		return err
	}
	pending := credentials.NextTOTP
	if pending == nil {
		return api.Errorf(api.InvalidRequest, "there is no enrolment to confirm; POST /auth/totp begins one")
	}
	// Wrong codes count towards the lock-out, so that the six digits cannot be guessed.
	if err := s.countAttempt(ctx, user.id); err != nil {
		return err
	}
	err = s.spendCode(ctx, user.id, pending, proof.TOTP)
	if errors.Is(err, errWrongCredentials) {
		return api.Errorf(api.InvalidRequest, "the one-time code is wrong; check the device's clock")
	}
	if err != nil {
		return err
	}
	if err := Unlock(ctx, s.Store, s.DataKey, user.id); err != nil {
		return err
	}
	return s.Registry.ChangeOwnCredentials(ctx, caller, user.id, iam.CredentialChange{
		Action: "iam:ConfirmTOTP",
		Edit: func(c *object.Credentials) error {
			c.TOTP = pending
			c.NextTOTP = nil
			return nil
		},
	})
}

// RemoveTOTP removes the caller's second factor, given the password and a last code.
func (s *Service) RemoveTOTP(ctx context.Context, caller sts.Caller, proof Proof) error {
	user, err := s.reauthenticate(ctx, caller, proof)
	if err != nil {
		return err
	}
	return s.changeOwnCredentials(ctx, caller, user, iam.CredentialChange{Action: "iam:RemoveTOTP", Edit: clearTOTP})
}

// clearTOTP is the edit that removes the second factor, and any enrolment that is not yet confirmed.
func clearTOTP(c *object.Credentials) error {
	c.TOTP = nil
	c.NextTOTP = nil
	return nil
}
