package policyengine

import "iter"

// A fact is one thing that a condition establishes: that a field is tied to (equal to one of) some values,
// that a reference set approves the guest, or that the principal has signed in.
type fact struct {
	// field is the path of the field. It is empty for approved().
	field string
	// sources are those of the values that the field is tied to.
	sources sources
	// literals are those values. They are nil unless the policy spells them out.
	literals []string
	// sets are the ids of reference sets, one of which approves the guest.
	sets []string
}

// A guarantee is what must be so whenever a condition has a given value: facts, joined by
// "and" and "or". It is built bottom-up, and nil guarantees nothing.
//
// It answers every question of the form "does each way for this condition to be true …?".
type guarantee struct {
	fact *fact

	// left and right are set if fact is not. Both are true, or at least one if either is set.
	left, right *guarantee
	either      bool

	// size counts the facts. A part that is shared counts each time.
	size int
}

// impossible is what follows from a value that the condition never has.
var impossible = &guarantee{}

func guaranteeOf(f *fact) *guarantee {
	return &guarantee{fact: f, size: 1}
}

// allOf returns the guarantee that both a and b are true.
func allOf(a, b *guarantee) *guarantee {
	switch {
	case a == nil, b == impossible:
		return b
	case b == nil, a == impossible:
		return a
	case a.size+b.size > maxNodes:
		// With let, the size can double on each line. To know less is always safe.
		return a
	default:
		return &guarantee{left: a, right: b, size: a.size + b.size}
	}
}

// oneOf returns the guarantee that a or b is true.
func oneOf(a, b *guarantee) *guarantee {
	switch {
	case a == impossible:
		return b
	case b == impossible:
		return a
	case a == nil, b == nil, a.size+b.size > maxNodes:
		return nil
	default:
		return &guarantee{left: a, right: b, either: true, size: a.size + b.size}
	}
}

// implies reports whether each way for g to be true includes a fact that passes the test.
func (g *guarantee) implies(test func(*fact) bool) bool {
	switch {
	case g == nil:
		return false
	case g == impossible:
		return true
	case g.fact != nil:
		return test(g.fact)
	case g.either:
		return g.left.implies(test) && g.right.implies(test)
	default:
		return g.left.implies(test) || g.right.implies(test)
	}
}

// facts yields every fact in g.
func (g *guarantee) facts() iter.Seq[*fact] {
	return func(yield func(*fact) bool) { g.walk(yield) }
}

func (g *guarantee) walk(yield func(*fact) bool) bool {
	switch {
	case g == nil, g == impossible:
		return true
	case g.fact != nil:
		return yield(g.fact)
	default:
		return g.left.walk(yield) && g.right.walk(yield)
	}
}

// signedIn is what principal.authenticated guarantees when it is true.
var signedIn = guaranteeOf(&fact{field: "principal.authenticated"})

func (f *fact) isApproval() bool { return f.field == "" }

func (f *fact) isSignIn() bool { return f == signedIn.fact }

// tie returns what follows from subject being equal to, or among, the values of other.
// It keeps only the facts that pins.go and names.go ask about.
func tie(subject, other *node) *guarantee {
	if subject.field == "" {
		return nil
	}
	// A caller that chooses the other side can make the comparison true for any guest.
	if other.sources.has(fromCaller) {
		return nil
	}
	f := &fact{field: subject.field, sources: other.sources, literals: literalsOf(other)}
	if !f.pins() && !f.narrows() && !f.namesSomeone() {
		return nil
	}
	return guaranteeOf(f)
}

// literalsOf returns the strings that n is or contains, if the policy spells them all out.
func literalsOf(n *node) []string {
	if !n.constant {
		return n.literals
	}
	literals := []string{}
	switch value := n.value.(type) {
	case string:
		literals = append(literals, value)
	case map[string]any:
		for key := range value {
			literals = append(literals, key)
		}
	case []any:
		for _, element := range value {
			text, isText := element.(string)
			if !isText {
				return nil
			}
			literals = append(literals, text)
		}
	default:
		return nil
	}
	return literals
}
