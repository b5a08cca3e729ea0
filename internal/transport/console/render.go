package console

import (
	"bytes"
	"cmp"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// templates has each page, with the parts that all share.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(template.FuncMap{
		"link": link, "value": showValue, "isDigest": isDigest, "shorten": shorten, "compare": compare, "when": when, "sentence": sentence,
		"count": count, "claims": claimRows, "diff": report.Diff, "objectLink": objectLink, "arnLink": arnLink, "tcb": tcbTone,
		"unlisted": report.Unlisted,
	}).ParseFS(files, "pages/_*.html"))
	all := map[string]*template.Template{}
	names, _ := fs.Glob(files, "pages/[a-z]*.html") // the pattern is well formed
	for _, name := range names {
		all[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, name))
	}
	return all
})

// A frame is what every page has.
type frame struct {
	Title, Principal, CSRF string
	Notices                []string
	Menu                   []section
	Page                   any

	visit *visit
}

// May is [visit.may] for templates.
func (f frame) May(action string) bool { return f.visit.may(action) }

type section struct {
	Title   string
	Entries []entry
}

type entry struct {
	Title, Link string
	Current     bool
}

func (v *visit) menu() (menu []section) {
	here := v.name
	if slices.Contains([]string{"list", "object", "edit", "confirm"}, here) {
		here = cmp.Or(v.get("view"), v.get("kind"))
	} else if here == "decision" || here == "trail" || here == "release" {
		here = "audit"
	}
	add := func(title, name, to string, offered bool) {
		if last := &menu[len(menu)-1]; offered {
			last.Entries = append(last.Entries, entry{title, to, name == here})
		}
	}
	menu = append(menu, section{Title: "Watch"})
	add("Overview", "", "./", true)
	add("Audit log", "audit", link("audit"), v.may(sts.ActionReadAudit))
	add("Inspect evidence", "inspect", link("inspect"), true)
	add("Revoke", "revoke", link("revoke"), v.may(iam.Revocations.Action("Create")))
	for _, view := range views {
		if view.section != "" {
			menu = append(menu, section{Title: view.section})
		}
		add(view.Title, view.Name, link("list", "view", view.Name), v.may(view.Kind.Action("List")))
	}
	return slices.DeleteFunc(menu, func(s section) bool { return s.Entries == nil })
}

// render writes nothing unless all of the page is there.
func (v *visit) render(name, title string, page any) error {
	f := frame{Title: title, CSRF: v.session.CSRF, Notices: v.session.Notices, Page: page, visit: v}
	if v.authority != nil && name != "sign-in" {
		f.Principal, f.Menu = v.authority.Principal(), v.menu()
	}
	var html bytes.Buffer
	if err := templates()[name].ExecuteTemplate(&html, "layout", f); err != nil {
		return err
	}
	if f.Notices != nil {
		v.session.Notices = nil
		v.keep()
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = html.WriteTo(v.w) // nobody is left to tell
	return nil
}

// A form is what was typed, and what is wrong with it.
type form struct {
	Values url.Values
	// Error stands beside Field, or without one above the form.
	Field, Error string
}

// failedAt makes a page of a refused form. It is an ordinary answer, unless the server is at fault.
func (v *visit) failedAt(field string, err error) form {
	refusal := v.refusal(err)
	if v.status < http.StatusInternalServerError {
		v.status = http.StatusOK
	}
	return form{v.form, field, refusal.Message}
}

// Banner returns the error that has no field.
func (f form) Banner() string {
	if f.Field != "" {
		return ""
	}
	return f.Error
}

// An input is one field of a form, as a page shows it.
type input struct {
	Name, Label, Type, Help, Value, Error, Autocomplete string
	Options                                             []option
	Fixed                                               bool
	// Policy is the kind of policy that it holds.
	Policy string
}

type option struct {
	Value, Help string
	Chosen      bool
}

// newInput takes, after the type, a help text and then a value of autocomplete. A password is never sent back.
func newInput(values url.Values, failed, message, name, label, kind string, more ...string) input {
	more = append(more, "", "")
	in := input{Name: name, Label: label, Type: kind, Help: more[0], Autocomplete: cmp.Or(more[1], "off")}
	if kind != "password" {
		in.Value = values.Get(name)
	}
	if failed == name {
		in.Error = message
	}
	return in
}

// Input is [newInput] within a form.
func (f form) Input(name, label, kind string, more ...string) input {
	return newInput(f.Values, f.Field, f.Error, name, label, kind, more...)
}

// Choice is an input with options.
func (f form) Choice(name, label string, options ...string) input {
	in := f.Input(name, label, "select")
	for _, value := range options {
		in.Options = append(in.Options, option{Value: value, Chosen: value == in.Value})
	}
	return in
}

func showValue(v any) string {
	if text, isText := v.(string); isText && text != "" {
		return text
	}
	return report.Value(v)
}

var digestForm = regexp.MustCompile(`^(sha256:)?[0-9a-f-]{32,}$`)

func isDigest(text string) bool { return digestForm.MatchString(text) }

func shorten(digest string) string {
	head := len(digest) - len(strings.TrimPrefix(digest, "sha256:")) + 10
	return digest[:head] + "…" + digest[len(digest)-6:]
}

// A run is a stretch of a text that does, or does not, differ from another.
type run struct {
	Text    string
	Differs bool
}

// compare goes by position. Where most of two texts differ, all is marked, since what agrees then does by chance.
func compare(text, other string) (runs []run) {
	own, others, differing := []rune(text), []rune(other), 0
	for i, r := range own {
		differs := i >= len(others) || others[i] != r
		if len(runs) == 0 || runs[len(runs)-1].Differs != differs {
			runs = append(runs, run{Differs: differs})
		}
		if runs[len(runs)-1].Text += string(r); differs {
			differing++
		}
	}
	if 2*differing > len(own) {
		return []run{{text, true}}
	}
	return runs
}

func when(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05") }

// sentence begins a message with a capital, unless its first word is a name.
func sentence(message string) string {
	first, _, _ := strings.Cut(message, " ")
	if message == "" || strings.ContainsFunc(first, func(r rune) bool { return r > unicode.MaxASCII || !unicode.IsLetter(r) }) {
		return message
	}
	return strings.ToUpper(message[:1]) + message[1:]
}

func count(n int64) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

func tcbTone(status string) string {
	return map[bool]string{true: "good", false: "doubt"}[status == env.UpToDate]
}

// A row is a name with its value.
type row struct{ Name, Value string }

func claimRows(e *env.Env) (rows []row) {
	for _, claim := range env.Claims() {
		switch value := claim.Value(e).(type) {
		case nil:
		case []any:
			if texts := cellOf("", value).Tags; claim.Kind() != env.Objects {
				rows = append(rows, row{claim.Path(), cmp.Or(strings.Join(texts, ", "), "none")})
			} else {
				rows = append(rows, row{claim.Path(), showValue(value)})
			}
		case time.Time:
			rows = append(rows, row{claim.Path(), when(value)})
		default:
			rows = append(rows, row{claim.Path(), showValue(value)})
		}
	}
	return rows
}

func objectLink(kind, id string) string { return link("object", "kind", kind, "id", id) }

// arnLink leads to the object that an ARN stands for, or is empty.
func arnLink(resource string) string {
	parts := strings.SplitN(resource, ":", 5)
	if len(parts) < 5 || parts[0] != "arn" {
		return ""
	} else if rest, isOwn := strings.CutPrefix(parts[4], "iam/"); !isOwn {
		return objectLink(iam.Resources.Name, resource)
	} else if kind, id, _ := strings.Cut(rest, "/"); kind == iam.Resources.Name {
		return objectLink(kind, strings.Join(append(parts[:4], id), ":"))
	} else if iam.KindNamed(kind) != nil {
		return objectLink(kind, id)
	}
	return ""
}
