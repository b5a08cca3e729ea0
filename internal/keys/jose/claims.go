package jose

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// clockSkew is how far ahead of ours a signer's clock may be. Expiry gets no such leeway.
const clockSkew = time.Minute

// Registered holds the claims of RFC 7519 in someone else's token.
type Registered struct {
	Issuer    string   `json:"iss"`
	Subject   string   `json:"sub"`
	Audience  Audience `json:"aud"`
	IssuedAt  Time     `json:"iat"`
	NotBefore Time     `json:"nbf"`
	ExpiresAt Time     `json:"exp"`
}

// An Audience is written as one string, or as a list.
type Audience []string

// UnmarshalJSON reads either.
func (a *Audience) UnmarshalJSON(data []byte) error {
	var list []string
	if err := strictjson.Unmarshal(data, &list); err == nil {
		*a = list
		return nil
	}
	var single string
	if err := strictjson.Unmarshal(data, &single); err != nil {
		return err
	}
	*a = Audience{single}
	return nil
}

// maxSeconds is beyond the year 6000, and far from where arithmetic on times overflows.
const maxSeconds = 1 << 37

// A Time is written in seconds since 1970.
type Time struct{ time.Time }

// UnmarshalJSON drops any fraction.
func (t *Time) UnmarshalJSON(data []byte) error {
	var seconds float64
	err := strictjson.Unmarshal(data, &seconds)
	if err != nil || seconds < 1 || seconds > maxSeconds {
		return errors.New("not a time in seconds since 1970")
	}
	t.Time = time.Unix(int64(seconds), 0).UTC()
	return nil
}

// CheckTimes requires an expiry, and that the token is in force.
func (r *Registered) CheckTimes(now time.Time) error {
	soon := now.Add(clockSkew)
	switch {
	case r.ExpiresAt.IsZero():
		return errors.New(`it has no "exp"`)
	case !now.Before(r.ExpiresAt.Time):
		return fmt.Errorf("it expired at %s", r.ExpiresAt.Format(time.RFC3339))
	case r.NotBefore.After(soon):
		return fmt.Errorf("it is not valid until %s", r.NotBefore.Format(time.RFC3339))
	case r.IssuedAt.After(soon):
		return fmt.Errorf("it was issued in the future, at %s", r.IssuedAt.Format(time.RFC3339))
	default:
		return nil
	}
}

// CheckParties compares "iss" with issuer, unless that is empty; and requires
// that "aud" names audience or, if that is empty, nobody. So a token that was
// made for another service cannot be used here.
func (r *Registered) CheckParties(issuer, audience string) error {
	switch {
	case issuer != "" && r.Issuer != issuer:
		return fmt.Errorf(`its "iss" is %.200q, which is not the configured issuer`, r.Issuer)
	case audience == "" && len(r.Audience) > 0:
		return fmt.Errorf("it is for the audience %.200q, and no audience is configured", r.Audience[0])
	case audience != "" && len(r.Audience) == 0:
		return errors.New(`it has no "aud", and an audience is configured`)
	case audience != "" && !slices.Contains(r.Audience, audience):
		return fmt.Errorf("it is for the audience %.200q, which is not the configured one", r.Audience[0])
	default:
		return nil
	}
}

// PeekClaims decodes a token's payload, which anyone may have written.
func PeekClaims(token string, into any) error {
	parsed, err := ParseJWS(token)
	if err != nil {
		return err
	}
	return strictjson.UnmarshalOwn(parsed.payload, into)
}
