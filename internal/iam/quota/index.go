package quota

import (
	"hash/maphash"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// An Index has what each account uses, while objects come and go. It is not safe for concurrent use.
type Index struct {
	// numbers has each account's index in accounts.
	numbers  map[string]uint32
	accounts []*Usage
	// These have each object's charge, for when it is replaced.
	// There may be millions, so the first is small and has no pointer.
	charges map[ObjectID]packedCharge
	extras  map[ObjectID]extraCharge
}

type packedCharge struct {
	account     uint32
	objectBytes uint32
}

// An ObjectID is a hash that stands for an object in an [Index].
type ObjectID uint64

var idSeed = maphash.MakeSeed()

// IDOf returns an object's id in any [Index] of this process.
func IDOf(ref object.Ref) ObjectID { return ObjectID(maphash.String(idSeed, ref.Key())) }

// NewIndex returns an empty index.
func NewIndex() *Index {
	return &Index{
		numbers: map[string]uint32{},
		charges: map[ObjectID]packedCharge{},
		extras:  map[ObjectID]extraCharge{},
	}
}

// Put counts an object, which must not be in the index.
func (x *Index) Put(k *object.Kind, id ObjectID, account string, c Charge) {
	number, known := x.numbers[account]
	if !known {
		number = uint32(len(x.accounts))
		x.numbers[account] = number
		x.accounts = append(x.accounts, newUsage())
	}
	x.accounts[number].add(k, c, 1)
	x.charges[id] = packedCharge{account: number, objectBytes: uint32(c.objectBytes)}
	if c.extraCharge != (extraCharge{}) {
		x.extras[id] = c.extraCharge
	}
}

// Remove stops counting an object, if it is in the index.
func (x *Index) Remove(k *object.Kind, id ObjectID) {
	packed, counted := x.charges[id]
	if !counted {
		return
	}
	c := Charge{objectBytes: int(packed.objectBytes), extraCharge: x.extras[id]}
	x.accounts[packed.account].add(k, c, -1)
	delete(x.charges, id)
	delete(x.extras, id)
}

// UsageAfter returns what an account would use, after an addition, of each thing that the addition has.
func (x *Index) UsageAfter(account string, added *Usage) *Usage {
	used := new(Usage)
	if number, known := x.numbers[account]; known {
		used = x.accounts[number]
	}
	totals := newUsage()
	for name, amount := range added.amounts {
		totals.amounts[name] = used.amounts[name] + amount
	}
	for holder, count := range added.bindings {
		totals.bindings[holder] = used.bindings[holder] + count
	}
	return totals
}
