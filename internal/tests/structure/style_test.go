package structure

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestNoStatementHidesInAHeader(t *testing.T) {
	positions := token.NewFileSet()
	files := goFiles(t)
	if len(files) == 0 {
		t.Fatal("found no source to check")
	}
	for _, path := range files {
		file := Must(parser.ParseFile(positions, path, nil, parser.ParseComments))
		if ast.IsGenerated(file) {
			continue
		}
		for _, statement := range hiddenStatements(file) {
			t.Errorf("%s: give this statement a line of its own", positions.Position(statement.Pos()))
		}
	}
}

func TestOnlyADeclarationForTheConditionMayBeInAHeader(t *testing.T) {
	for code, want := range map[string]int{
		"if err := f(); err != nil {}":  0,
		"if _, ok := m[k]; !ok {}":      0,
		"if x = f(); err != nil {}":     1,
		"if f(); err != nil {}":         1,
		"if x := f(); y {}":             1,
		"if x, y := f(), g(); x > y {}": 1,
		"switch x := f(); {}":           1,
	} {
		file := Must(parser.ParseFile(token.NewFileSet(), "", "package p; func _() {"+code+"}", 0))
		if got := len(hiddenStatements(file)); got != want {
			t.Errorf("%s: found %d hidden statements, want %d", code, got, want)
		}
	}
}

// hiddenStatements finds what a reader who reads only the conditions would miss.
func hiddenStatements(file *ast.File) []ast.Stmt {
	var hidden []ast.Stmt
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.IfStmt:
			if node.Init != nil && !declaresFor(node.Init, node.Cond) {
				hidden = append(hidden, node.Init)
			}
		case *ast.SwitchStmt:
			if node.Init != nil {
				hidden = append(hidden, node.Init)
			}
		}
	}
	return hidden
}

// declaresFor reports whether a statement declares variables from one expression, and the condition reads one.
func declaresFor(statement ast.Stmt, condition ast.Expr) bool {
	assignment, isAssignment := statement.(*ast.AssignStmt)
	if !isAssignment || assignment.Tok != token.DEFINE || len(assignment.Rhs) != 1 {
		return false
	}
	declared := map[string]bool{}
	for _, variable := range assignment.Lhs {
		declared[variable.(*ast.Ident).Name] = true
	}
	for node := range ast.Preorder(condition) {
		if name, isName := node.(*ast.Ident); isName && declared[name.Name] {
			return true
		}
	}
	return false
}

// goFiles returns the Go source of the checkout, without what was built or installed into it.
func goFiles(t *testing.T) []string {
	root := Root(t)
	var files []string
	visit := func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if path == filepath.Join(root, "bin") || entry.Name() == "node_modules" || entry.Name() == ".git" {
			return skip(entry)
		}
		if strings.HasSuffix(path, ".go") {
			files = append(files, path)
		}
		return nil
	}
	NoError(t, filepath.WalkDir(root, visit))
	return files
}

func skip(entry fs.DirEntry) error {
	if entry.IsDir() {
		return fs.SkipDir
	}
	return nil
}
