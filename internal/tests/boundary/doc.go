// Package boundary has no code, only seeded property tests of three promises:
// tenants are isolated, no administrator gives a right that it lacks, and every
// revocation takes effect.
//
// The tests use a real server and nothing but its public routes. What they expect
// follows from the manual, and shares no code with the decisions that they judge.
//
// A failure prints its seed and the calls that led to it. To try other seeds:
//
//	go test ./internal/tests/boundary -boundary.seed 100 -boundary.rounds 20
package boundary
