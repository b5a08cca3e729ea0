package sts

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// fixOfCode says how to fix a denial that no policy's statement has caused.
var fixOfCode = map[api.Code]string{
	api.ScopeDenied: "get a token whose scopes include the action, with a credential that has that scope",
	api.AccessDenied: "bind a role that allows the action to the principal, " +
		"in a scope that contains the resource",
	api.CrossAccountDenied: "the resource's owner must register it, with a policy that allows this",
	api.Revoked: "if the revocation is a mistake, delete it; " +
		"otherwise the guest needs a new token, image or machine",
	api.InvalidToken: "get a new token, for the audience that the request names",
	api.AttestationInvalid: "attest again, with a new challenge; " +
		"'vouchsafe verify' shows what is wrong with a piece of evidence",
	api.Unauthenticated: "send a valid credential of the principal",
	api.ProofRequired:   "send a DPoP proof by the key that the token is bound to",
	api.InvalidProof:    "make a new DPoP proof for each request, with its method and URL",
	api.NotFound:        "mend the id, or create the object",
}

// suggestFixes sets [Explanation.WayOut] from the decisive step.
func (e *Explanation) suggestFixes(r *Record) {
	e.WayOut = nil
	if e.Allowed {
		return
	}
	step := e.Decisive()
	isOfAnObject := step.Kind != ""
	switch {
	case step.Name == stepCrossAccount && isOfAnObject && policyengine.Closest(step.Statements) == nil:
		// This depends on nothing of the owner's, so anyone may read it.
		accounts, _ := strictjson.Marshal(slices.Compact([]string{r.Account, r.RoleAccount})) // strings always encode
		e.addFix(`%s, in a statement with "accounts": %s`, fixOfCode[e.Code], accounts)
	case step.Hidden:
		e.addFix("ask an administrator of account %q, who can explain decision %s", step.Account, r.ID)
	case step.Risks != nil:
		for _, risk := range step.Risks {
			e.addFix("%s; or accept this risk: add %q to the accept_risks of %s %q",
				risk.Remedy(), risk, step.Kind, step.ID)
		}
	case isOfAnObject:
		for _, fix := range policyengine.WayOut(step.Statements) {
			e.addFix("%s %q, %s policy: %s", step.Kind, step.ID, step.Name, fix)
		}
	default:
		e.addFix("%s", cmp.Or(fixOfCode[e.Code], "mend what the reason names, and ask again"))
	}
}

func (e *Explanation) addFix(format string, args ...any) {
	e.WayOut = append(e.WayOut, fmt.Sprintf(format, args...))
}

// MissingReleaseOf returns the id of the reference set that lacks a release for the guest,
// if that is why it was denied.
func (e *Explanation) MissingReleaseOf() (set string) {
	if e.Allowed {
		return ""
	}
	statement := policyengine.Closest(e.Decisive().Statements)
	if statement == nil || statement.Effect != "Allow" {
		return ""
	}
	for _, clause := range statement.Clauses {
		nearest := clause.Nearest
		if clause.Holds || nearest == nil {
			continue
		}
		// A release that matches in every claim is not missing, but retired or out of date.
		if nearest.Release == "" || len(nearest.Differences) > 0 {
			return nearest.Set
		}
	}
	return ""
}
