package env

import (
	"slices"
	"strings"
)

// A Kind is the type of a claim's value.
type Kind int

// The kinds of claim, each with the Go type that [Claim.Value] gives for it.
const (
	String  Kind = iota + 1 // string
	Bool                    // bool
	Number                  // int64
	Time                    // time.Time
	Strings                 // []any of strings
	Objects                 // []any of map[string]any
	Object                  // map[string]any
)

// A Claim describes one path in [Env], such as "tdx.rtmr0".
type Claim struct {
	path     string
	kind     Kind
	spelling spelling // nil for free text
	get      func(*Env) any
	set      func(*Env, any) // takes a value that [Claim.Parse] has returned
}

// Claims returns every claim, in the order in which people read them.
func Claims() []*Claim { return slices.Clone(claims) }

// Lookup returns the claim at path, or nil.
func Lookup(path string) *Claim { return claimsByPath[path] }

// Path returns the claim's name, without "env.".
func (c *Claim) Path() string { return c.path }

// Kind returns the type of the claim's value.
func (c *Claim) Kind() Kind { return c.kind }

// Value returns the claim's value in e, or nil if it is absent or e is nil.
func (c *Claim) Value(e *Env) any {
	if e == nil {
		return nil
	}
	return c.get(e)
}

var claimsByPath = indexByPath(claims)

func indexByPath(all []*Claim) map[string]*Claim {
	byPath := map[string]*Claim{}
	for _, c := range all {
		byPath[c.path] = c
	}
	return byPath
}

// IsGroup reports whether path, such as "tdx", has claims below it.
func IsGroup(path string) bool {
	return slices.ContainsFunc(claims, func(c *Claim) bool {
		rest, found := strings.CutPrefix(c.path, path)
		return found && strings.HasPrefix(rest, ".")
	})
}
