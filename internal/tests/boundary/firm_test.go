package boundary

import (
	"fmt"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// An administrator is a principal of the firm whose calls are generated.
type administrator struct {
	id string
	// assumes is the role in which it works, if it does not work by its bindings.
	assumes string
	// grants are the keys on which it has iam:GrantAccess, which counts as a right to get them.
	grants []string
	// temporary is set if its rights end after an hour.
	temporary bool
}

var administrators = []administrator{
	{id: "account-admin", grants: []string{webKey, dbKey}},
	{id: "project-admin", grants: []string{webKey}},
	{id: "clerk"},
	{id: "temp", grants: []string{webKey, dbKey}, temporary: true},
	{id: "stand-in", assumes: "cover", grants: []string{webKey, dbKey}, temporary: true},
	{id: "restricted", grants: []string{webKey}},
}

// The firm's other principals. A trust policy names "heir", which does not exist yet.
var (
	staff      = []string{"intern", "dba", "operator", "retired", "fenced"}
	newcomers  = []string{"heir", "newcomer"}
	firmGroups = []string{"dbas", "on-call", "contractors"}
)

// clerkActions let their holder manage access, with few rights of its own to give.
var clerkActions = []string{
	"iam:*Binding", "iam:*Role", "iam:*ApiKey", "iam:*Principal", "iam:UpdateResource", "iam:GetResource",
}

// acceptedRisks let one piece of simulated evidence serve a whole test.
var acceptedRisks = []string{"simulated", "unfresh"}

// createFirm has root make an account with administrators of each kind, and with more rights that they lack.
// It returns an API key of each principal.
func createFirm(w *world, random rng) map[string]string {
	inAnHour := w.Clock.Now().Add(time.Hour)
	root := w.root()
	w.must(root, "POST /apply", Object{"manifest": Object{
		"accounts":   []Object{{"id": "firm"}, {"id": "rival"}},
		"principals": firmPrincipals(),
		"roles":      firmRoles(random, inAnHour),
		"bindings":   firmBindings(inAnHour),
		"resources": []Object{
			{"arn": webKey, "project": "web"},
			{"arn": dbKey, "project": "db"},
			{"arn": foreignKey, "policy": "true"},
		},
	}})
	keys := map[string]string{}
	for _, admin := range administrators {
		keys[admin.id] = w.newKey(root, admin.id+"-key", admin.id)
	}
	for _, id := range staff {
		keys[id] = w.newKey(root, id+"-key", id)
	}
	return keys
}

func firmPrincipals() []Object {
	principal := func(id, kind, project string, groups ...string) Object {
		groups = append([]string{}, groups...)
		return Object{"id": id, "account_id": "firm", "principal_type": kind, "project": project, "groups": groups}
	}
	retired := principal("retired", "service", "web", "dbas")
	retired["enabled"] = false
	principals := []Object{
		principal("web-bystander", "service", "web"),
		principal("db-bystander", "service", "db"),
		principal("intern", "service", "web"),
		principal("dba", "service", "web", "dbas"),
		principal("operator", "service", "web"),
		principal("fenced", "service", "web", "dbas", "contractors"),
		retired,
	}
	for _, id := range firmGroups {
		principals = append(principals, principal(id, "group", "web"))
	}
	for _, admin := range administrators {
		principals = append(principals, principal(admin.id, "service", "web"))
	}
	return principals
}

func firmRoles(random rng, inAnHour time.Time) []Object {
	everything := Allow("iam:*", "sts:*", "kbs:*")
	trusting := func(who string) string {
		return fmt.Sprintf(`principal.account == "firm" && %s && %s`, who, pick(random, circumstances[1:]...))
	}
	return []Object{
		{"id": "getter", "account_id": "firm", "access_policy": Allow("kbs:GetKey")},
		{"id": "clerical", "account_id": "firm", "access_policy": Allow(clerkActions...)},
		{"id": "no-db", "account_id": "firm", "access_policy": Deny(`(resource.project ?? "") == "db"`, "*", "iam:*")},
		{
			"id": "cover", "account_id": "firm", "access_policy": Allow("iam:*", "sts:*"),
			"trust_policy": policyOf(Object{
				"effect": "Allow", "when": `principal.id == "stand-in"`, "expires_at": inAnHour,
			}),
		},
		{
			"id": "emergency", "account_id": "firm", "access_policy": everything, "accept_risks": acceptedRisks,
			"trust_policy": trusting(`"on-call" in principal.groups`),
		},
		{
			"id": "superuser", "access_policy": everything, "accept_risks": acceptedRisks,
			"trust_policy": trusting(`principal.id in ["operator", "heir"]`),
		},
	}
}

func firmBindings(inAnHour time.Time) []Object {
	binding := func(principal, role, project string) Object {
		scope := "account/firm"
		if project != "" {
			scope += "/project/" + project
		}
		return Object{"id": principal + "-" + role, "principal_id": principal, "role_id": role, "scope": scope}
	}
	temporary := binding("temp", "AccountAdmin", "")
	temporary["expires_at"] = inAnHour
	switchedOff := binding("intern", "Auditor", "")
	switchedOff["enabled"] = false
	return []Object{
		binding("account-admin", "AccountAdmin", ""),
		binding("project-admin", "ProjectAdmin", "web"),
		binding("clerk", "clerical", ""),
		binding("restricted", "AccountAdmin", ""),
		binding("restricted", "no-db", ""),
		binding("dbas", "ProjectAdmin", "db"),
		binding("dbas", "getter", "db"),
		binding("contractors", "no-db", ""),
		temporary,
		switchedOff,
	}
}
