// Package jose signs, verifies and encrypts JOSE objects. It is the only
// package that imports jwx, and uses it for the cryptography alone.
//
// It guarantees that the key, never the token, decides which algorithms are
// possible; that no symmetric or private key is taken as a public one or
// published; that a header with "crit" is refused; and that nothing is fetched.
package jose
