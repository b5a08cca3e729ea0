package iam_test

import (
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestStrictPinsNeedsAValue(t *testing.T) {
	s := Start(t)
	account := Object{"id": "acme", "strict_pins": nil}
	const says = "strict_pins has no value; write true or false"
	s.Admin("POST", "/accounts", account).Want(400, says)
	s.Admin("POST", "/apply", Object{"manifest": Object{"accounts": []Object{account}}}).Want(400, "accounts[0]", says)

	// The first release took null for the fields that it had.
	s.Create("accounts", Object{"id": "acme", "guardrails": nil, "labels": nil})
	s.Admin("PUT", "/accounts/acme", account).Want(400, says)
}
