package console

import (
	"bytes"
	"html/template"
	"io/fs"
	"path"
	"strings"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
)

var templateFuncs = template.FuncMap{
	"arnLink":    arnLink,
	"claims":     claimRows,
	"compare":    markDifferences,
	"count":      formatCount,
	"diff":       report.Diff,
	"isDigest":   isDigest,
	"isWarning":  isWarning,
	"link":       link,
	"objectLink": objectLink,
	"sentence":   capitalize,
	"shorten":    shortenDigest,
	"tcb":        tcbClass,
	"unlisted":   report.Unlisted,
	"value":      formatValue,
	"when":       formatTime,
}

// templates returns the template of each page, by name. Each includes the files whose names begin with "_".
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(templateFuncs).ParseFS(files, "pages/_*.html"))
	pageFiles, _ := fs.Glob(files, "pages/[a-z]*.html") // Only a malformed pattern fails.
	byName := map[string]*template.Template{}
	for _, file := range pageFiles {
		name := strings.TrimSuffix(path.Base(file), ".html")
		page := template.Must(shared.Clone())
		byName[name] = template.Must(page.ParseFS(files, file))
	}
	return byName
})

// A layout is the data of every template. Page has the data of the particular page.
type layout struct {
	Title string
	// Principal and Menu are empty unless someone is signed in.
	Principal string
	Menu      []menuSection
	CSRF      string
	Notices   []string
	Page      any

	request *request
}

// May is [request.may] for templates.
func (l layout) May(action string) bool {
	return l.request.may(action)
}

// render writes a page. If the template fails it writes nothing, so that an error page can still be sent.
func (r *request) render(templateName, title string, page any) error {
	data := layout{Title: title, CSRF: r.session.CSRF, Notices: r.session.Notices, Page: page, request: r}
	if r.authority != nil && templateName != "sign-in" {
		data.Principal = r.authority.Principal()
		data.Menu = r.menu()
	}
	var body bytes.Buffer
	if err := templates()[templateName].ExecuteTemplate(&body, "layout", data); err != nil {
		return err
	}
	if data.Notices != nil {
		r.session.Notices = nil
		r.setCookie()
	}
	r.write(r.status, "text/html; charset=utf-8", body.Bytes())
	return nil
}

func (r *request) write(status int, contentType string, body []byte) {
	r.writer.Header().Set("Content-Type", contentType)
	r.writer.WriteHeader(status)
	_, _ = r.writer.Write(body) // If this fails, the client is gone.
}
