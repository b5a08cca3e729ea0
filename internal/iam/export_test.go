package iam

// Claimants returns how many writers have a claim, for a test to see that one is waiting.
func (r *Registry) Claimants() int {
	r.writers.mu.Lock()
	defer r.writers.mu.Unlock()
	seen := map[*writer]bool{}
	for _, claimants := range r.writers.claims {
		for _, w := range claimants {
			seen[w] = true
		}
	}
	return len(seen)
}
