package console_test

import (
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestPagesSayWhatAGuardrailHides(t *testing.T) {
	s := Start(t).Tenant()
	operator := signedIn(t, s, s.RootKey)
	pages := []string{"", "list?view=role", "audit", "audit.csv"}
	const warning = "guardrail denies you iam:"
	for _, page := range pages {
		if strings.Contains(operator.get(page), warning) {
			t.Errorf("the page %q warns without a guardrail", page)
		}
	}
	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	admin.Do("PATCH /accounts/acme", Object{"guardrails": Deny(`principal.account != "acme"`, "iam:*")}).Want(200)
	for _, page := range pages {
		if got := strings.Count(operator.get(page), warning); got != 1 {
			t.Errorf("the page %q has the warning %d times", page, got)
		}
	}
}
