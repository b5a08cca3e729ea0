package audit

import (
	"context"
	"errors"
	"fmt"
	"math"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Proof shows that a record is in a signed log, to someone who sees no other record.
type Proof struct {
	// Record is the line, exactly.
	Record     string      `json:"record"`
	Index      int64       `json:"index"`
	Hashes     []tlog.Hash `json:"hashes"`
	Checkpoint string      `json:"checkpoint"`
	Key        string      `json:"key"`
	// Supporting proves the attestation, where the record leaves its claims to the line that has that.
	Supporting []*Proof `json:"supporting,omitzero"`
}

// Check returns the record if the proof holds under a public key.
func (p *Proof) Check(key string) (*sts.Record, error) {
	verifier, err := note.NewVerifier(key)
	if err != nil {
		return nil, errKeyForm
	}
	signed, err := openCheckpoint(p.Checkpoint, verifier)
	if err != nil {
		return nil, fmt.Errorf("the proof's checkpoint: %w", err)
	}
	if p.Index < 0 || p.Index >= signed.size || tlog.CheckRecord(p.Hashes, signed.size, signed.root, p.Index, tlog.RecordHash([]byte(p.Record))) != nil {
		return nil, errors.New("the record is not the one in the signed log")
	}
	for _, other := range p.Supporting {
		if other == nil {
			return nil, errors.New("a supporting proof is empty")
		} else if _, err := other.Check(key); err != nil {
			return nil, err
		}
	}
	record := new(sts.Record)
	return record, strictjson.UnmarshalOwn([]byte(p.Record), record)
}

var errKeyForm = errors.New("the audit key must be like " + keyName + "+0123abcd+A…, as 'vouchsafe audit checkpoint' prints it")

// proving lets one proof at a time read its segment.
var proving = make(chan struct{}, 1)

var errDamaged = api.Errorf(api.Internal, "the record's segment is not as it was signed; run 'vouchsafe audit verify'")

// Prove implements [Source].
func (l *Log) Prove(ctx context.Context, id string) (*Proof, error) {
	if _, err := l.Find(ctx, id); err != nil {
		return nil, err
	}
	_, at, _ := l.keys.locate(id)
	return l.proveAt(ctx, at)
}

func (l *Log) proveAt(ctx context.Context, at position) (*Proof, error) {
	select {
	case proving <- struct{}{}:
		defer func() { <-proving }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	latest, err := l.checkpoint(ctx, nil)
	if err != nil && !errors.Is(err, errNotStored) {
		return nil, err
	}
	first, _, err := l.header(at.segment)
	if err == nil && latest.Segment != at.segment {
		var next header
		next, _, err = l.header(at.segment + 1)
		latest.Checkpoint, latest.Tree = next.Checkpoint, next.Tree
	}
	if err != nil {
		return nil, errDamaged
	}
	return l.proveIn(at, first.Tree, latest)
}

// proveIn proves a record against a checkpoint within, or at the end of, its segment.
func (l *Log) proveIn(at position, before tree, against state) (*Proof, error) {
	r, err := l.read(at.segment)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	var leaves []tlog.Hash
	for p, err := range forward(r.File, 0, math.MaxInt64) {
		if err != nil {
			return nil, err
		}
		leaves = append(leaves, tlog.RecordHash(p.text))
	}
	prove := func(offset int64) (*Proof, error) {
		text, err := lineAt(r.File, offset)
		p := &Proof{Record: string(text), Checkpoint: against.Checkpoint, Key: l.keys.public}
		if p.Index, _, _ = linkOf(text); err != nil || p.Index < before.Size || before.Size+int64(len(leaves)) < against.Tree.Size {
			return nil, errDamaged
		}
		if p.Hashes, err = tlog.ProveRecord(against.Tree.Size, p.Index, before.grown(leaves)); err == nil {
			_, err = p.Check(p.Key)
		}
		if err != nil {
			return nil, errDamaged
		}
		return p, nil
	}
	proof, err := prove(at.offset)
	var own line
	if err != nil || strictjson.UnmarshalOwn([]byte(proof.Record), &own) != nil {
		return nil, errDamaged
	}
	// Only the line in which the token was issued is sure to be about nobody else's resource.
	if _, at, ok := l.keys.locate(own.SessionIn); ok {
		if earlier, _ := r.find(own.SessionIn); earlier != nil && earlier.Kind == sts.KindAssumeRole {
			supporting, err := prove(at.offset)
			proof.Supporting = []*Proof{supporting}
			return proof, err
		}
	}
	return proof, nil
}
