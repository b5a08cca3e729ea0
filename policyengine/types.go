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

var kindNames = [...]string{
	anyKind:      "any value",
	boolKind:     "a boolean",
	stringKind:   "a string",
	numberKind:   "a number",
	listKind:     "a list",
	mapKind:      "an object",
	timeKind:     "a time",
	durationKind: "a duration",
	zoneKind:     "a time zone",
}

func (k kind) String() string { return kindNames[k] }

// A typ is what is known of a value at compile time.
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

// compatible reports whether values of the two types may be compared.
func compatible(a, b typ) bool {
	if a.kind == listKind && b.kind == listKind {
		return compatible(*a.elem, *b.elem)
	}
	return a.canBe(b.kind)
}

// commonType returns the type of a value that has either a or b.
func commonType(a, b typ) typ {
	t := typ{spelling: mergeSpellings(a.spelling, b.spelling)}
	if a.kind == b.kind {
		t.kind = a.kind
		if a.elem != nil {
			t.elem = new(commonType(*a.elem, *b.elem))
		}
	}
	return t
}
