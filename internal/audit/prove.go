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
	// Supporting proves the line of the attestation, if the record refers to that line for its claims.
	Supporting []*Proof `json:"supporting,omitzero"`
}

// Check returns the record if the proof is valid under a public key.
func (p *Proof) Check(key string) (*sts.Record, error) {
	verifier, err := note.NewVerifier(key)
	if err != nil {
		return nil, errKeyForm
	}
	signed, err := openCheckpoint(p.Checkpoint, verifier)
	if err != nil {
		return nil, fmt.Errorf("the proof's checkpoint: %w", err)
	}
	if !p.leadsTo(signed) {
		return nil, errors.New("the record is not the one in the signed log")
	}
	for _, other := range p.Supporting {
		if other == nil {
			return nil, errors.New("a supporting proof is empty")
		}
		if _, err := other.Check(key); err != nil {
			return nil, err
		}
	}
	record := new(sts.Record)
	return record, strictjson.UnmarshalOwn([]byte(p.Record), record)
}

// leadsTo reports whether the hashes lead from the record to the root of a signed tree.
func (p *Proof) leadsTo(signed treeHead) bool {
	if p.Index < 0 || p.Index >= signed.size {
		return false
	}
	leaf := tlog.RecordHash([]byte(p.Record))
	return tlog.CheckRecord(p.Hashes, signed.size, signed.root, p.Index, leaf) == nil
}

var (
	errKeyForm = errors.New("the audit key must be like " + keyName +
		"+0123abcd+A…, as 'vouchsafe audit checkpoint' prints it")
	errDamaged = api.Errorf(api.Internal, "the record's segment is not as it was signed; run 'vouchsafe audit verify'")
)

// proofSlot lets only one proof be made at a time, since each reads and hashes an entire segment.
var proofSlot = make(chan struct{}, 1)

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
	case proofSlot <- struct{}{}:
		defer func() { <-proofSlot }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	latest, err := l.checkpoint(ctx, nil)
	if err != nil && !errors.Is(err, errNotStored) {
		return nil, err
	}
	own, _, err := l.readHeader(at.segment)
	if err != nil {
		return nil, errDamaged
	}
	p := segmentProver{before: own.Tree, checkpoint: latest.Checkpoint, signedSize: latest.Tree.Size}
	if latest.Segment != at.segment {
		// The segment has ended, and the next one's header signs all of it.
		next, _, err := l.readHeader(at.segment + 1)
		if err != nil {
			return nil, errDamaged
		}
		p.checkpoint = next.Checkpoint
		p.signedSize = next.Tree.Size
	}
	p.reader, err = l.openReader(at.segment)
	if err != nil {
		return nil, err
	}
	defer p.reader.Close()
	if err := p.hashLines(); err != nil {
		return nil, err
	}
	return p.proveRecord(at.offset)
}

// A segmentProver proves a segment's lines against a checkpoint within that segment, or at its end.
type segmentProver struct {
	reader *reader
	// before is the tree of the earlier segments, and leaves are the hashes of this one's lines.
	before tree
	leaves []tlog.Hash
	// signedSize is the size of the tree that checkpoint signs.
	checkpoint string
	signedSize int64
}

func (p *segmentProver) hashLines() error {
	for raw, err := range linesForward(p.reader.File, 0, math.MaxInt64) {
		if err != nil {
			return err
		}
		p.leaves = append(p.leaves, tlog.RecordHash(raw.text))
	}
	return nil
}

// proveRecord proves the line at an offset, and the line in which its token was issued, if it refers to that.
func (p *segmentProver) proveRecord(offset int64) (*Proof, error) {
	proof, err := p.proveLine(offset)
	if err != nil {
		return nil, err
	}
	var own line
	if err := strictjson.UnmarshalOwn([]byte(proof.Record), &own); err != nil {
		return nil, errDamaged
	}
	_, sessionAt, ok := p.reader.keys.locate(own.SessionIn)
	if !ok {
		return proof, nil
	}
	// Only the line in which the token was issued is sure to be about nobody else's resource.
	earlier, _ := p.reader.find(own.SessionIn)
	if earlier == nil || earlier.Kind != sts.KindAssumeRole {
		return proof, nil
	}
	supporting, err := p.proveLine(sessionAt.offset)
	if err != nil {
		return nil, err
	}
	proof.Supporting = []*Proof{supporting}
	return proof, nil
}

// proveLine returns errDamaged rather than a proof that is not valid.
func (p *segmentProver) proveLine(offset int64) (*Proof, error) {
	text, err := lineAt(p.reader.File, offset)
	if err != nil {
		return nil, errDamaged
	}
	index, _, _ := linkOf(text)
	// Either would make the hash reader look for a leaf that it does not have.
	isBeforeSegment := index < p.before.Size
	lacksLines := p.before.Size+int64(len(p.leaves)) < p.signedSize
	if isBeforeSegment || lacksLines {
		return nil, errDamaged
	}
	hashes, err := tlog.ProveRecord(p.signedSize, index, p.before.hashReader(p.leaves))
	if err != nil {
		return nil, errDamaged
	}
	proof := &Proof{
		Record:     string(text),
		Index:      index,
		Hashes:     hashes,
		Checkpoint: p.checkpoint,
		Key:        p.reader.keys.public,
	}
	if _, err := proof.Check(proof.Key); err != nil {
		return nil, errDamaged
	}
	return proof, nil
}
