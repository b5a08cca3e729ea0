// Package structure has no code, only tests of the source itself: which package may
// import which, and the rules of style that no linter has.
package structure
