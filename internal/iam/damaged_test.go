package iam_test

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestRotatingAStoredKeyThatHasNoSecretIsAnError(t *testing.T) {
	r := newRig(t, onBolt)
	damaged := store.Op{
		Key:   "object/api-key/damaged",
		Value: []byte(`{"object": {"id": "damaged", "account_id": "a", "principal_id": "a-worker", "enabled": true}}`),
	}
	Must(r.first.store.Commit(t.Context(), store.Txn{Then: []store.Op{damaged}}))
	_, err := r.first.RotateKey(t.Context(), r.root, "damaged", iam.Rotation{})
	WantError(t, err, "has no secret")
}
