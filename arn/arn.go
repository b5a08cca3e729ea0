// Package arn parses, builds and matches the names of resources.
//
// An ARN is arn:trustee:<region>:<account>:<type>/<name>. It has exactly one
// spelling: nothing is decoded, cleaned or folded, so two ARNs name the same
// resource only if they are the same string.
package arn

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxLength is the most bytes that an ARN may have.
const MaxLength = 1024

const prefix = "arn:trustee:"

// ErrInvalid is wrapped by every error about an ARN.
var ErrInvalid = errors.New("invalid ARN")

// An ARN names one resource.
type ARN struct {
	Region  string // usually empty
	Account string
	Type    string // one or more segments, such as "kbs/key"
	Name    string
}

// Is reports whether s is meant as an ARN. Any other string is an opaque name,
// which no account owns.
func Is(s string) bool {
	return strings.HasPrefix(s, "arn:")
}

// New builds the ARN of a resource that has no region.
func New(account, resourceType, name string) (ARN, error) {
	a := ARN{Account: account, Type: resourceType, Name: name}
	if err := a.check(); err != nil {
		return ARN{}, err
	}
	return a, nil
}

// Parse reads an ARN.
func Parse(s string) (ARN, error) {
	rest, hasPrefix := strings.CutPrefix(s, prefix)
	region, rest, _ := strings.Cut(rest, ":")
	account, path, _ := strings.Cut(rest, ":")
	slash := strings.LastIndexByte(path, '/')
	if !hasPrefix || slash < 0 {
		return ARN{}, fmt.Errorf("%w: the form is %s<region>:<account>:<type>/<name>", ErrInvalid, prefix)
	}
	a := ARN{Region: region, Account: account, Type: path[:slash], Name: path[slash+1:]}
	if err := a.check(); err != nil {
		return ARN{}, err
	}
	return a, nil
}

// String returns the ARN's one spelling.
func (a ARN) String() string {
	return prefix + a.Region + ":" + a.Account + ":" + a.Type + "/" + a.Name
}

func (a ARN) check() error {
	const separators = "::/"
	length := len(prefix) + len(separators) + len(a.Region) + len(a.Account) + len(a.Type) + len(a.Name)
	if length > MaxLength {
		return fmt.Errorf("%w: it is longer than %d bytes", ErrInvalid, MaxLength)
	}
	if a.Region != "" {
		if err := checkSegment("the region", a.Region); err != nil {
			return err
		}
	}
	if err := checkSegment("the account", a.Account); err != nil {
		return err
	}
	for segment := range strings.SplitSeq(a.Type, "/") {
		if err := checkSegment("a segment of the type", segment); err != nil {
			return err
		}
	}
	return checkSegment("the name", a.Name)
}

func checkSegment(what, segment string) error {
	switch {
	case segment == "":
		return fmt.Errorf("%w: %s is empty", ErrInvalid, what)
	case segment == "." || segment == "..":
		// A server that maps names to paths would resolve these to another resource.
		return fmt.Errorf("%w: %s is %q", ErrInvalid, what, segment)
	case !utf8.ValidString(segment):
		return fmt.Errorf("%w: %s is not UTF-8", ErrInvalid, what)
	}
	for _, r := range segment {
		if !allowedInSegment(r) {
			return fmt.Errorf("%w: %s holds %q", ErrInvalid, what, r)
		}
	}
	return nil
}

func allowedInSegment(r rune) bool {
	switch r {
	case '*', '%', ':', '\\', '/', ' ':
		// A pattern, a URL or the ARN itself would read these as something other than part of a name.
		return false
	}
	// What does not print could make two ARNs look alike. ASCII is tested first, since that is faster.
	isPrintableASCII := ' ' < r && r <= '~'
	return isPrintableASCII || unicode.IsPrint(r)
}
