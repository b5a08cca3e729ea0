package policyengine

// A kind is the type of a value, as far as a policy's author cares.
type kind uint8

const (
	anyKind kind = iota // not known until evaluation
	boolKind
	stringKind
	numberKind
	listKind
	mapKind
	timeKind
	durationKind
	zoneKind
)

func (k kind) String() string {
	return [...]string{"any value", "a boolean", "a string", "a number", "a list", "an object", "a time", "a duration", "a time zone"}[k]
}

// A typ is what is known of a value on saving.
type typ struct {
	kind     kind
	elem     *typ     // of a list or an object
	spelling spelling // of the field that the value comes from
	fallback *string  // the default that ?? gave that field
}

var (
	anyType      = typ{}
	boolType     = typ{kind: boolKind}
	stringType   = typ{kind: stringKind}
	numberType   = typ{kind: numberKind}
	timeType     = typ{kind: timeKind}
	durationType = typ{kind: durationKind}
	zoneType     = typ{kind: zoneKind}
)

func listOf(elem typ) typ { return typ{kind: listKind, elem: &elem} }
func mapOf(elem typ) typ  { return typ{kind: mapKind, elem: &elem} }

func (t typ) element() typ {
	if t.elem == nil {
		return anyType
	}
	return *t.elem
}

func (t typ) canBe(k kind) bool { return t.kind == k || t.kind == anyKind || k == anyKind }

// innermost returns the type at the bottom of nested lists.
func (t typ) innermost() typ {
	for t.kind == listKind {
		t = t.element()
	}
	return t
}

// alike reports whether values of the two types may be compared.
func alike(a, b typ) bool {
	return a.canBe(b.kind) && (a.kind != listKind || b.kind != listKind || alike(*a.elem, *b.elem))
}

// either returns the type of a value that has a or b.
func either(a, b typ) typ {
	t := typ{spelling: merge(a.spelling, b.spelling)}
	if a.kind == b.kind {
		t.kind = a.kind
		if a.elem != nil {
			t.elem = new(either(*a.elem, *b.elem))
		}
	}
	return t
}
