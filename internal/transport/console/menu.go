package console

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type menuSection struct {
	Title   string
	Entries []navLink
}

// A navLink is an entry of the menu, or a link to something that is related to an object.
type navLink struct {
	Title   string
	Link    string
	Current bool
}

// menu returns the pages that the principal might be able to use.
func (r *request) menu() []menuSection {
	var sections []menuSection
	current := r.currentMenuEntry()
	add := func(sectionTitle, name, title, to string) {
		if len(sections) == 0 || sections[len(sections)-1].Title != sectionTitle {
			sections = append(sections, menuSection{Title: sectionTitle})
		}
		section := &sections[len(sections)-1]
		section.Entries = append(section.Entries, navLink{Title: title, Link: to, Current: name == current})
	}

	add("Watch", "", "Overview", "./")
	if r.may(sts.ActionReadAudit) {
		add("Watch", "audit", "Audit log", link("audit"))
	}
	add("Watch", "inspect", "Inspect evidence", link("inspect"))
	if r.may(object.Revocations.Action("Create")) {
		add("Watch", "revoke", "Revoke", link("revoke"))
	}
	for _, v := range views {
		if r.may(v.Kind.Action("List")) {
			add(v.menuSection, v.Name, v.Title, link("list", "view", v.Name))
		}
	}
	return sections
}

// currentMenuEntry returns the name of the entry that this page belongs to.
func (r *request) currentMenuEntry() string {
	switch r.pageName {
	case "list", "object", "edit", "confirm":
		return cmp.Or(r.param("view"), r.param("kind"))
	case "decision", "trail", "release":
		return "audit"
	default:
		return r.pageName
	}
}
