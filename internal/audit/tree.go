package audit

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// A tree is the part of a Merkle tree that is needed to append leaves and to compute the root.
type tree struct {
	Size int64 `json:"size"`
	// Frontier has the hashes of the complete subtrees that it consists of, the largest first.
	Frontier []tlog.Hash `json:"frontier"`
	// Last is the hash of the last leaf.
	Last tlog.Hash `json:"last"`
}

func (t *tree) clone() tree {
	return tree{Size: t.Size, Frontier: slices.Clone(t.Frontier), Last: t.Last}
}

// add appends a leaf. The frontier has a subtree for each 1 bit of Size,
// so subtrees of equal size merge just as bits carry when Size is incremented.
func (t *tree) add(leaf tlog.Hash) {
	t.Last = leaf
	merged := leaf
	for carry := t.Size; carry&1 == 1; carry >>= 1 {
		smallest := len(t.Frontier) - 1
		merged = tlog.NodeHash(t.Frontier[smallest], merged)
		t.Frontier = t.Frontier[:smallest]
	}
	t.Frontier = append(t.Frontier, merged)
	t.Size++
}

// endsWith reports whether a line's "prev" is the start of the last leaf's hash.
func (t *tree) endsWith(prev []byte) bool {
	return bytes.Equal(prev, t.Last[:prevBytes])
}

func (t *tree) wellFormed() bool {
	return t.Size >= 0 && len(t.Frontier) == bits.OnesCount64(uint64(t.Size))
}

// subtree returns the hash of the n-th complete subtree of a level, if it is in the frontier.
func (t *tree) subtree(level int, n int64) (tlog.Hash, bool) {
	isLastOfLevel := t.Size>>level == n+1
	isMerged := n&1 == 1 // with the subtree to its left
	if !isLastOfLevel || isMerged {
		return tlog.Hash{}, false
	}
	return t.Frontier[bits.OnesCount64(uint64(n))], true
}

// hashReader reads the hashes that the tree would have with more leaves. Of the
// earlier records it has only the frontier, so it can prove only the added leaves.
func (t *tree) hashReader(leaves []tlog.Hash) tlog.HashReader {
	var hash func(level int, n int64) tlog.Hash
	hash = func(level int, n int64) tlog.Hash {
		if h, inFrontier := t.subtree(level, n); inFrontier {
			return h
		}
		if level == 0 {
			return leaves[n-t.Size]
		}
		return tlog.NodeHash(hash(level-1, 2*n), hash(level-1, 2*n+1))
	}
	return tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, index := range indexes {
			hashes = append(hashes, hash(tlog.SplitStoredHashIndex(index)))
		}
		return hashes, nil
	})
}

func (t *tree) root() tlog.Hash {
	root, _ := tlog.TreeHash(t.Size, t.hashReader(nil)) // that reader cannot fail
	return root
}

// signTree returns a checkpoint, in the form of c2sp.org/tlog-checkpoint.
func (k *keys) signTree(id LogID, t *tree) (string, error) {
	return k.sign(fmt.Sprintf("%s\n%d\n%s\n", origin(id), t.Size, t.root()))
}

// A treeHead is what a checkpoint says.
type treeHead struct {
	log  LogID
	size int64
	root tlog.Hash
}

func (h treeHead) describes(t *tree) bool {
	return t.wellFormed() && h.size == t.Size && h.root == t.root()
}

var errNotCheckpoint = errors.New("it is not a checkpoint")

// openCheckpoint verifies and parses what signTree returned.
func openCheckpoint(signed string, verifier note.Verifier) (treeHead, error) {
	text, err := openNote(signed, verifier)
	if err != nil {
		return treeHead{}, err
	}
	originLine, rest, _ := strings.Cut(text, "\n")
	sizeLine, rest, _ := strings.Cut(rest, "\n")
	rootLine, _, _ := strings.Cut(rest, "\n")
	id, err := parseLogID(strings.TrimPrefix(originLine, keyName+"/"))
	if err != nil {
		return treeHead{}, errNotCheckpoint
	}
	size, err := strconv.ParseInt(sizeLine, 10, 64)
	if err != nil {
		return treeHead{}, errNotCheckpoint
	}
	root, err := tlog.ParseHash(rootLine)
	if err != nil {
		return treeHead{}, errNotCheckpoint
	}
	return treeHead{log: id, size: size, root: root}, nil
}
