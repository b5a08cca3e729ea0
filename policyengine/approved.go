package policyengine

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/expr-lang/expr/ast"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A bitset has a bit for each release. It leaves out the words that are zero at either end.
type bitset struct {
	first int
	words []uint64
}

// with takes releases in rising order.
func (b bitset) with(release int) bitset {
	if b.words == nil {
		b.first = release / 64
	}
	for b.end() <= release/64 {
		b.words = append(b.words, 0)
	}
	b.words[release/64-b.first] |= 1 << (release % 64)
	return b
}

func (b bitset) end() int { return b.first + len(b.words) }

func (b bitset) word(i int) uint64 {
	if i < b.first || i >= b.end() {
		return 0
	}
	return b.words[i-b.first]
}

// A claimIndex says which releases allow each value of one claim.
type claimIndex struct {
	path     env.Path
	name     string
	allowing map[any]bitset
	// indifferent releases do not list the claim.
	indifferent bitset
}

func indexClaim(path env.Path, releases []Release) *claimIndex {
	index := &claimIndex{path: path, name: path.String(), allowing: map[any]bitset{}}
	for i, r := range releases {
		values, listed := r.Claims[index.name]
		if !listed {
			index.indifferent = index.indifferent.with(i)
		}
		for _, value := range values {
			index.allowing[value] = index.allowing[value].with(i)
		}
	}
	return index
}

// match reports whether a live release matches in all its claims. If none does, but one would
// with a claim that is absent, doubt names that claim. counts, if not nil, chooses among the releases.
func (s *ReferenceSet) match(in *Input, counts func(release int) bool) (matches bool, doubt string, err error) {
	type test struct{ allowing, indifferent bitset }
	tests, absentOnes := make([]test, 0, 16), make([]*claimIndex, 0, 16)
	from, to := 0, (len(s.releases)+63)/64
	for _, index := range s.indexes {
		value := index.path.Value(in.Env)
		if !env.IsScalar(value) {
			absentOnes = append(absentOnes, index)
			continue
		}
		allowing := index.allowing[value]
		if tests = append(tests, test{allowing, index.indifferent}); index.indifferent.words == nil {
			from, to = max(from, allowing.first), min(to, allowing.end())
		}
	}
	now := cmp.Or(in.Now, in.Request.Time)
	for w := from; w < to; w++ {
		candidates := ^uint64(0) >> max(0, 64*(w+1)-len(s.releases))
		for i := 0; i < len(tests) && candidates != 0; i++ {
			candidates &= tests[i].allowing.word(w) | tests[i].indifferent.word(w)
		}
		for ; candidates != 0; candidates &= candidates - 1 {
			position := 64*w + bits.TrailingZeros64(candidates)
			if counts != nil && !counts(position) {
				continue
			}
			r, bit := &s.releases[position], candidates&-candidates
			if now.IsZero() && !r.Revoked && (!r.NotBefore.IsZero() || !r.ExpiresAt.IsZero()) {
				err = absent("request.time")
			} else if r.retired(now) != "" {
				continue
			} else if i := slices.IndexFunc(absentOnes, func(index *claimIndex) bool { return index.indifferent.word(w)&bit == 0 }); i >= 0 {
				doubt = absentOnes[i].name
			} else {
				return true, "", nil
			}
		}
	}
	return false, doubt, err
}

// pinOf returns how well the best release that matches a guest pins it.
// shared is set if the guest's firmware is known to be a cloud's.
func (s *ReferenceSet) pinOf(in *Input, shared bool) pin {
	matches, _, _ := s.match(in, nil) // with an error approved() was not true
	if !matches {
		return noPin
	}
	saysMore, _, _ := s.match(in, func(i int) bool {
		if s.releases[i].MeasuresKernel && mayMeasureKernel(in.Env) {
			return true
		}
		return s.depths[i].tiesBoot || s.depths[i].narrows && !shared
	})
	if saysMore {
		return workloadPin
	}
	return firmwarePin
}

// eitherApproves returns the guarantee of left || right, which both only approve. Their sets count as one.
func eitherApproves(left, right *node) *guarantee {
	sets := slices.Concat(left.ifTrue.fact.sets, right.ifTrue.fact.sets)
	slices.Sort(sets)
	return guaranteeOf(&fact{sets: slices.Compact(sets)})
}

// cost is that of one match, in steps.
func (s *ReferenceSet) cost() int { return len(s.indexes) + len(s.releases)/64 }

func (c *compiler) approved(call *ast.CallNode) *node {
	name := c.literal(c.typed(call.Arguments[0], stringKind), "the name of a reference set")
	if c.options.Sets == nil {
		c.fail("there is no reference set %.100q", name)
	}
	id, err := c.options.Sets(name)
	c.check(err)
	if !slices.Contains(c.sets, id) {
		c.sets = append(c.sets, id)
	}
	c.read(fromRequest)
	falseDenies := c.falseDenies[call]
	approval := guaranteeOf(&fact{sets: []string{id}})
	return &node{typ: boolType, ifTrue: approval, onlyApproves: true, eval: func(f *frame) (any, error) {
		set := f.in.set(id)
		if set == nil {
			return nil, absent(fmt.Sprintf("the reference set %q", name))
		}
		f.trace.noteNearest(set, f.in)
		matches, doubt, err := set.match(f.in, nil)
		if doubt != "" && (!falseDenies || f.in.GuardsDeny) {
			err = absent("env." + doubt)
		}
		return matches, cmp.Or(err, f.spend(set.cost()))
	}}
}

// markCalls notes the calls whose being false can only lead to a denial. There
// approved() may be false for want of a claim; anywhere else that would help, and is an error.
func (c *compiler) markCalls(tree ast.Node, falseDenies bool) {
	switch tree := tree.(type) {
	case *ast.BinaryNode:
		if connects(tree) {
			c.markCalls(tree.Left, falseDenies)
			c.markCalls(tree.Right, falseDenies)
		}
	case *ast.UnaryNode:
		c.markCalls(tree.Node, !falseDenies)
	case *ast.VariableDeclaratorNode:
		c.markCalls(tree.Expr, falseDenies)
	case *ast.CallNode:
		c.falseDenies[tree] = falseDenies
	}
}
