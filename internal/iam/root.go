package iam

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const rootID = "root"

// systemAdmin is the role that root holds. It covers Vouchsafe's own API, and no key.
var systemAdmin = func() *sts.Role {
	access, err := policyengine.Compile([]byte(`{"statements": [{"sid": "Administer", "effect": "Allow", "actions": ["iam:*", "sts:*"]}]}`),
		policyengine.Options{Kind: policyengine.Access})
	if err != nil {
		panic(err)
	}
	return &sts.Role{ID: "SystemAdmin", Access: access}
}()

// An apiKey is stored as a keyed hash of its secret.
type apiKey struct {
	Meta

	AccountID   string   `json:"account_id"`
	PrincipalID string   `json:"principal_id"`
	Scopes      []string `json:"scopes"`
	Hash        []byte   `json:"hash,omitzero"`
}

func (k *apiKey) owner() *string { return &k.AccountID }

func (k *apiKey) check(c *checker, _ object) error {
	c.use(Principals, k.PrincipalID)
	return nil
}

func (k *apiKey) enter(string, *checker) (func(*view), error) {
	entry := &sts.APIKey{ID: k.ID, Principal: k.PrincipalID, Scopes: k.Scopes}
	return func(v *view) { v.apiKeys[k.ID], v.apiKeyIDs[string(k.Hash)] = entry, k.ID }, nil
}

func hashSecret(key []byte, secret string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(secret))
	return mac.Sum(nil)
}

// Bootstrap makes the root principal and its API key, unless the store has them.
// It calls keep with the key's secret first, so that no crash leaves a root
// whose key nobody has.
func (r *Registry) Bootstrap(ctx context.Context, keep func(secret string) error) error {
	_, err := r.transact(ctx, func(t *transaction) error {
		if existing, err := t.load(Principals, rootID); err != nil || existing != nil {
			return err
		}
		secret := "vsk_" + rand.Text() + rand.Text()
		root := &principal{Meta: Meta{ID: rootID, Name: rootID}, AccountID: sts.SystemAccount, Type: "service", Enabled: new(true)}
		key := &apiKey{
			Meta: Meta{ID: apiKeys.idPrefix + rootID, Name: rootID}, AccountID: sts.SystemAccount, PrincipalID: rootID,
			Scopes: []string{api.IAM}, Hash: hashSecret(r.directory.hashKey, secret),
		}
		by := author{principal: rootID}
		if err := t.put(by, Principals, root, nil, new(checker)); err != nil {
			return err
		}
		if err := t.put(by, apiKeys, key, nil, &checker{uses: []reference{{Principals, rootID}}}); err != nil {
			return err
		}
		return keep(secret)
	})
	return err
}
