package policyengine

// A frame is the state of one evaluation.
type frame struct {
	in *Input
	// slots contain the variables of `let` and of loops.
	slots []any

	// steps counts the work of the current statement.
	steps int
	// seesProfile is that of the current statement's [admission].
	seesProfile bool
	// trace is the current statement's. It is nil unless the evaluation is being explained.
	trace *StatementTrace
}

func (f *frame) setSlot(slot int, v any) {
	for len(f.slots) <= slot {
		f.slots = append(f.slots, nil)
	}
	f.slots[slot] = v
}

// Evaluate returns the policy's verdict.
func (p *Policy) Evaluate(in *Input) Result {
	pooled := acquireFrame(in)
	result := p.run(&pooled.frame, nil)
	pooled.release()
	return result
}

// wholePolicy takes the place of a statement's name in a denial that no single statement caused.
const wholePolicy = "the policy"

// run is the path of every evaluation. The package comment lists its rules. explanation may be nil.
func (p *Policy) run(f *frame, explanation *Explanation) Result {
	if p == nil {
		return Result{}
	}
	var found findings
	steps := 0
	// Every statement runs, even after a Deny, so that their order cannot change the result.
	for _, s := range p.statements {
		// 1. Ask the account boundary whether the statement may apply, and what it may read.
		admitted := s.admit(f.in, p.kind)

		// 2. Evaluate the statement, with a budget of its own.
		f.steps = 0
		f.seesProfile = admitted.seesProfile
		f.trace = explanation.begin(s)
		outcome := s.evaluate(f, p.kind, admitted)
		f.trace.end(outcome)
		f.trace.noteUnnamed(s, f.in, p.kind, admitted)
		found.add(s, admitted, outcome)

		// 3. Deny once a shared budget is used up, since a Deny among the remaining statements would be missed.
		steps += f.steps
		f.in.Budget.charge(1 + f.steps + len(s.actions) + len(s.resources))
		if f.in.Budget.Exhausted() {
			return Result{Denied: true, Statement: wholePolicy, Err: errRequestBudget}
		}
		if steps > policySteps {
			closed := found.closed(f.in, p.kind)
			return Result{Denied: true, Statement: wholePolicy, Err: errPolicyBudget, Closed: closed}
		}
	}

	// 4. A Deny that applied or failed wins.
	if found.deny != nil {
		return Result{Denied: true, Statement: found.deny.name, Err: found.denyErr, Closed: found.closed(f.in, p.kind)}
	}

	// 5. Without an Allow that applied, nothing is allowed.
	if found.allow == nil {
		return Result{Statement: found.failedAllow, Err: found.allowErr, Closed: found.closed(f.in, p.kind)}
	}

	// 6. Allow. No other place sets Allowed.
	return Result{
		Allowed:      true,
		Pinned:       found.allowPin == workloadPin,
		FirmwareOnly: found.allowPin == firmwarePin,
		Unnamed:      !found.named,
		Until:        found.allow.expiresAt,
		Statement:    found.allow.name,
	}
}

// findings collects the outcomes of a policy's statements.
type findings struct {
	// deny is the first Deny that applied, or that failed with denyErr.
	deny    *statement
	denyErr error

	// allow is the first of the Allows that applied with the highest [rankOf].
	allow     *statement
	allowPin  pin
	allowRank int
	// named is set if any Allow applied without crossing the boundary by "*" or by a pin.
	named bool

	// failedAllow is the name of the first Allow that failed, with allowErr. It only explains a refusal.
	failedAllow string
	allowErr    error
	// reachedAllow is set if any Allow was not skipped.
	reachedAllow bool
}

func (found *findings) add(s *statement, admitted admission, outcome statementOutcome) {
	if s.deny {
		// A Deny that fails denies. Otherwise a caller could get past it by leaving out a value.
		denies := outcome.applies || outcome.err != nil
		if denies && found.deny == nil {
			found.deny = s
			found.denyErr = outcome.err
		}
		return
	}
	if outcome.skipped == "" {
		found.reachedAllow = true
	}
	if outcome.err != nil && found.allowErr == nil {
		found.failedAllow = s.name
		found.allowErr = outcome.err
	}
	if !outcome.applies {
		return
	}
	if !admitted.unnamed {
		found.named = true
	}
	rank := rankOf(outcome.pin, admitted)
	if rank > found.allowRank {
		found.allow = s
		found.allowPin = outcome.pin
		found.allowRank = rank
	}
}

// closed returns [Result.Closed] for a refusal.
func (found *findings) closed(in *Input, kind Kind) bool {
	return !found.reachedAllow && in.foreignAccount(kind) != ""
}

// rankOf is higher for an Allow that leaves less risk. The pin counts first, and then whether the account is named.
func rankOf(p pin, admitted admission) int {
	var rank int
	switch p {
	case workloadPin:
		rank = 5
	case noPin:
		rank = 3
	case firmwarePin:
		// It comes last, since a resource refuses it even where it would accept no pin at all.
		rank = 1
	}
	if !admitted.unnamed {
		rank++
	}
	return rank
}
