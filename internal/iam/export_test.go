package iam

// WritersWithIntents returns how many writers have an intent, for a test to see that one is waiting.
func (r *Registry) WritersWithIntents() int { return r.engine.Committer.WritersWithIntents() }
